from hypothesis import given
from hypothesis import strategies as st

from jiqa.images.path_index import PathIndex, path_key

FOLDERS = st.lists(st.sampled_from(["a", "A", "b", "ab"]), max_size=3)
PATHS = st.builds(lambda folders, name: "/".join([*folders, name]), FOLDERS, st.sampled_from(["x.png", "X.JPG", "x"]))


@given(st.lists(PATHS, max_size=8), PATHS)
def test_the_index_finds_what_comparing_with_every_path_finds(paths, wanted):
    def ends_in(path, ending):
        return f"/{path}".lower().endswith(f"/{ending}".lower())

    index = PathIndex((path_key(path.split("/")), path) for path in paths)
    key = path_key(wanted.split("/"))
    assert index.at(key) == [path for path in paths if path.lower() == wanted.lower()]
    endings = sorted((path for path in paths if ends_in(wanted, path)), key=len, reverse=True)
    assert [path for same in index.at_endings_of(key) for path in same] == endings
    assert index.ending_in(key) == [p for p in paths if ends_in(p, wanted) or ends_in(p.partition(".")[0], wanted)]


def test_composed_and_decomposed_letters_are_one():
    assert path_key(["", ".", "CAFE\u0301.png"]) == ("caf\u00e9.png",)
