"""The boxes of ISO/IEC 14496-12, of which AVIF, HEIC and JPEG XL files are made."""

import io
import struct
from collections.abc import Iterator
from typing import IO


def boxes(stream: IO[bytes], *kinds: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each box's kind, with its content if it is of one of `kinds`."""
    end = stream.seek(0, io.SEEK_END)
    place = 0
    while place + 8 <= end:
        stream.seek(place)
        length, kind = struct.unpack(">I4s", stream.read(8))
        if length == 1:
            length = int.from_bytes(stream.read(8))
        place = min(place + length, end) if length >= 8 else end
        yield kind, stream.read(max(place - stream.tell(), 0)) if kind in kinds else b""


def content_of(stream: IO[bytes], kind: bytes) -> bytes:
    """Of the first box of this kind; empty if there is none."""
    return next((content for found, content in boxes(stream, kind) if found == kind), b"")


def primary_property(stream: IO[bytes], start: bytes) -> bytes:
    """The rest of the main image's property whose kind and content begin with `start`; empty if it has none.

    Thumbnails, alpha and gain maps have properties of their own, in the same list.
    """
    meta = io.BytesIO(content_of(stream, b"meta")[4:])
    primary = int.from_bytes(content_of(meta, b"pitm")[4:])
    lists = io.BytesIO(content_of(meta, b"iprp"))
    properties = [b"", *map(b"".join, boxes(io.BytesIO(content_of(lists, b"ipco")), start[:4]))]  # counted from 1
    own = (properties[number] for number in _associations(content_of(lists, b"ipma"), primary))
    return next((each.removeprefix(start) for each in own if each.startswith(start)), b"")


def _associations(table: bytes, item: int) -> list[int]:
    """The numbers of an item's properties."""
    if not table:
        return []
    name_bytes = 4 if table[0] else 2
    number_bytes = 2 if table[3] & 1 else 1
    entries = io.BytesIO(table[8:])
    while name := entries.read(name_bytes):
        numbers = [int.from_bytes(entries.read(number_bytes)) for _ in range(int.from_bytes(entries.read(1)))]
        if int.from_bytes(name) == item:
            return [number % 2 ** (8 * number_bytes - 1) for number in numbers]  # the top bit means "essential"
    return []
