"""A table of pairs: its winners, and the scenes of its images."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

from jiqa.datasets.dataset import Example
from jiqa.datasets.pairs import pairs_among
from jiqa.datasets.tables.header import SIDES, key_of, side_spellings

_TIES = {"tie", "tied", "draw", "equal", "same"}


def are_codes(numbers: Sequence[float | str]) -> bool:
    """Whether a winner's column has numbers, and they might number the sides as well as be shares of the votes."""
    values = {number for number in numbers if isinstance(number, float)}
    return bool(values - {0.5}) and values <= {0, 0.5, 1}


def share_for_first(verdict: str, number: float | str, names: Sequence[str], one_means: str) -> float:
    """From a winner's cell. `number` is its value if it has one, and `names` are the two images as the row has them."""
    if verdict in names and len(set(names)) == 2:
        if isinstance(number, float) and 0 <= number <= 1 and number != (verdict == names[0]):
            raise ValueError(f"the winner '{verdict}' may be an image or a share of the votes; write a or b")
        return float(verdict == names[0])
    if isinstance(number, float) and 0 <= number <= 1:
        return 1 - number if one_means == "b" else number
    if (word := key_of(verdict)) in _TIES:
        return 0.5
    for first, second in SIDES:
        if word in side_spellings(first) | side_spellings(second):
            return float(word in side_spellings(first))
    raise ValueError(f"the winner is '{verdict}', and must be a, b, tie, or the share of votes for a, from 0 to 1")


def one_for_each_image(sides: Sequence[Example]) -> tuple[list[Example], str]:
    """From both sides of every row. The text says how scenes were made, if the table names none."""
    comparisons: dict[str, list[tuple[str, float]]] = defaultdict(list)
    images: dict[str, Example] = {}
    for side in sides:
        comparisons[side.name] += side.comparisons
        if side.name not in images or side.scene != side.name:
            images[side.name] = side
    examples = [replace(images[name], comparisons=tuple(sorted(comparisons[name]))) for name in sorted(images)]
    return _with_scenes(examples)


def _with_scenes(examples: list[Example]) -> tuple[list[Example], str]:
    """If the table names no scenes, images that are compared with each other are taken to be one scene."""
    if all(example.scene != example.name for example in examples):
        return examples, ""
    groups = _compared_groups(examples)
    sizes = Counter(groups)
    stated = defaultdict(set)
    first_names: dict[int, str] = {}
    for example, group in zip(examples, groups, strict=True):
        first_names.setdefault(group, example.name)
        if example.scene != example.name:
            stated[group].add(example.scene)

    def scene(example: Example, group: int) -> str:
        if example.scene != example.name or len(stated[group]) > 1 or 2 * sizes[group] > len(examples):
            return example.scene
        return min(stated[group], default=first_names[group])

    if 2 * max(sizes.values()) > len(examples):
        account = "the pairs link most images, so they do not give the scenes"
    else:
        account = f"images that pairs link are taken as one scene, which makes {len(sizes):,}"
    return [replace(e, scene=scene(e, group)) for e, group in zip(examples, groups, strict=True)], account


def _compared_groups(examples: Sequence[Example]) -> list[int]:
    from scipy import sparse  # slow to import

    first, second, share = pairs_among(examples)
    links = sparse.coo_array((share + 1, (first, second)), (len(examples), len(examples)))
    return list(sparse.csgraph.connected_components(links, directed=False)[1].tolist())
