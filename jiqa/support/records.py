"""The base of every record that is read from a config or a saved model, and so is validated."""

from typing import Annotated

import msgspec

Count = Annotated[int, msgspec.Meta(ge=1)]
Natural = Annotated[int, msgspec.Meta(ge=0)]
Positive = Annotated[float, msgspec.Meta(gt=0, le=1e30)]
NonNegative = Annotated[float, msgspec.Meta(ge=0, le=1e30)]
Share = Annotated[float, msgspec.Meta(ge=0, lt=1)]
Fraction = Annotated[float, msgspec.Meta(ge=0, le=1)]
Side = Annotated[int, msgspec.Meta(ge=1, le=16_384)]
Size = tuple[Side, ...]  # height and width, or nothing


class Record(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Plain, immutable values. A key that is not a field is refused."""


def check_size(size: Size) -> None:
    if len(size) not in {0, 2}:
        raise ValueError("size is HEIGHT,WIDTH, or nothing")


def tag_of(record: type[Record]) -> str:
    """The name that configs and saved models know this kind of record by."""
    return str(record.__struct_config__.tag)
