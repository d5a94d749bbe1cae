"""Finds a table's header, and the names that its columns go by."""

import re
import unicodedata
from collections.abc import Sequence

from jiqa.datasets.tables.cells import Row
from jiqa.datasets.tables.numbers import looks_numeric
from jiqa.datasets.tables.options import TableOptions
from jiqa.images.folders import has_image_suffix

ROWS_SEARCHED = 200
# For each role, groups of names; the first group that the header uses decides.
NAMES = {
    "image": (
        "image",
        "imagename imagepath imagefile imagefilename filename file filepath path img imgname imgpath photo picture "
        "distimg distname distorted distortedimage",
        "name imageid id",
    ),
    "score": (
        "mos score dmos",
        "meanopinionscore meanopinion opinionscore opinion",
        "rating quality qualityscore meanscore meanrating label",
        "vote",
    ),
    "reference": ("reference", "ref refimg refimage refname refpath referenceimage referencename referencepath"),
    "scene": ("scene", "sceneid scenename"),
    "distortion": ("distortion", "distortiontype disttype"),
    "split": ("split",),
    "database": ("database db dataset databasename dbname datasetname",),
}
# What may name the picture that an image was made from, or may mean something else. Its cells decide.
ORIGIN = re.compile(
    r"(?:ref|reference|orig|original|src|source|pristine|content|scene|master|clean|gt|groundtruth)"
    r"(?:image|img|photo|picture)?(?:id|idx|index|no|number|name|file|filename|path|filepath)?"
)
SIDES = (("a", "b"), ("left", "right"), ("first", "second"))  # not 1 and 2, with which a winner of 1 is ambiguous
_NOUNS = ("image", "img", "file", "photo", "path", "")
_VERDICTS = ("winner", "choice", "preferred", "preference", "better")


def key_of(name: str) -> str:
    """'MOS (0-100)' and ' Image_Name' as 'mos' and 'imagename'."""
    return re.sub(r"(?<=.)[(\[].*|[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def named(header: Row, role: str, given: str = "") -> list[int]:
    if given and (exact := [i for i, cell in enumerate(header.cells) if cell.casefold() == given.strip().casefold()]):
        return exact
    keys = [key_of(cell) for cell in header.cells]
    groups = (
        [i for i, key in enumerate(keys) if key in names.split()]
        for names in ([key_of(given)] if given else NAMES[role])
    )
    return next(filter(None, groups), [])


def find_header(rows: list[Row], options: TableOptions) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the rows of data. What stands above them is a title."""
    top = rows[:ROWS_SEARCHED]
    has_many = options.rater_columns or options.count_columns
    for i, row in enumerate(top):
        has_scores = len(row.cells) > 1 if has_many else named(row, "score", options.score_column)
        if named(row, "image", options.image_column) and has_scores:
            return row, rows[i + 1 :]
    first = next((i for i, row in enumerate(top) if any(map(has_image_suffix, row.cells))), None)
    if first is None:
        start = next((i for i, row in enumerate(top) if len(row.cells) > 1), 0)
        if not top or any(map(looks_numeric, top[start].cells)):
            return None, rows[start:]
        return top[start], rows[start + 1 :]
    while first and len(top[first - 1].cells) > 1 and any(map(looks_numeric, top[first - 1].cells)):
        if named(top[first - 1], "image", options.image_column):
            break
        first -= 1  # a row of data with a bad file name, which must be reported and not taken for a title
    return (top[first - 1] if first and len(top[first - 1].cells) > 1 else None), rows[first:]


def side_spellings(side: str) -> set[str]:
    return {name for noun in _NOUNS for name in (noun + side, side + noun)}


_PAIR_HEADERS = [
    {"image": {"winner"}, "image_b": {"loser"}},
    *({"image": side_spellings(a), "image_b": side_spellings(b), "winner": set(_VERDICTS)} for a, b in SIDES),
]


def find_pair_columns(rows: Sequence[Row]) -> tuple[int, dict[str, int]] | None:
    """The header's place among the rows, and the columns of the two images, of their scenes and of the winner."""
    for place, row in enumerate(rows[:ROWS_SEARCHED]):
        keys = [key_of(cell) for cell in row.cells]
        for header in _PAIR_HEADERS:
            if all(sum(key in names for key in keys) == 1 for names in header.values()):
                roles = header | {"scene": {"scenea"}, "scene_b": {"sceneb"}}
                return place, {role: i for role, names in roles.items() for i, key in enumerate(keys) if key in names}
    return None


def spell(header: Row | None, columns: list[int]) -> str:
    names = [f"'{header.cell(i)}'" if header and header.cell(i) else f"column {i + 1}" for i in columns]
    return " and ".join(names) if len(names) < 5 else f"the {len(names)} columns from {names[0]} to {names[-1]}"
