import numpy as np
import pytest

import jiqa
from jiqa.datasets.tables.options import TableOptions
from jiqa.datasets.tables.tool_scores import read_tool_scores
from tests.samples import write_files

NAMES = ["blur/1.bmp", "jpeg/1.bmp", "../2.bmp", "é.bmp"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("image,score\nC:\\data\\JPEG\\1.bmp,3\n/home/2.bmp,inf\nother.bmp,1", {"jpeg/1.bmp": 3, "../2.bmp": np.inf}),
        ("Name;Score\n2;1,5\nblur/1;\n", {"../2.bmp": 1.5}),
        ("image,score\né.bmp,1".encode("cp1252"), {"é.bmp": 1}),
        ("image,score\né.bmp,1".encode("mac_roman"), "(?s)scores none of the images.* scores.csv:encoding=VALUE"),
        ("image,label,prediction\n2.bmp,70,3", {"../2.bmp": 3}),
        ("image,mos,niqe\n2.bmp,70,3", "'mos' may be people's.* scores.csv:score_column=VALUE"),
        ("image,score\n2.bmp,", "has no score in any of its rows"),
        ("image,score\n1.bmp,3", "'1.bmp' may be blur/1.bmp or jpeg/1.bmp"),
        ("image,score\na/2.bmp,3\nb/2.bmp,4", "rows 2 and 3 give different scores"),
        ("image,score\n2.bmp,3,5", "it has 3 cells"),
        ("image,score\n2.bmp,good", "'good' is not a number"),
        ("image,score\n3.bmp,1", "scores none of the images"),
    ],
)
def test_another_tools_names_are_matched_by_their_ends_or_refused(content, expected, tmp_path):
    file = write_files(tmp_path, {"scores.csv": content}) / "scores.csv"
    if isinstance(expected, dict):
        assert [each.by_image for each in read_tool_scores(file, NAMES, TableOptions())] == [expected]
    else:
        with pytest.raises(jiqa.InputError, match=expected):
            read_tool_scores(file, NAMES, TableOptions())


def test_another_tools_names_that_a_wrong_guess_garbles_are_warned_of(tmp_path, caplog):
    file = write_files(tmp_path, {"scores.csv": "image,score\n2.bmp,3\né.bmp,1".encode("mac_roman")}) / "scores.csv"
    assert read_tool_scores(file, NAMES, TableOptions())[0].by_image == {"../2.bmp": 3}
    assert "scores.csv:encoding=VALUE" in caplog.text
    assert read_tool_scores(file, NAMES, TableOptions(encoding="mac_roman"))[0].by_image == {"../2.bmp": 3, "é.bmp": 1}


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("2.bmp,psnr,1\né.bmp,PSNR,2", {"psnr": {"../2.bmp": 1, "é.bmp": 2}}),
        ("2.bmp,runs/a,1\n2.bmp,runs/A,2", {"runs/a": {"../2.bmp": 1}, "runs/A": {"../2.bmp": 2}}),
        ("2.bmp,psnr,1\nTotal,,1", {"psnr": {"../2.bmp": 1}}),
    ],
)
def test_a_stray_capital_or_a_row_of_totals_makes_no_model(rows, expected, tmp_path):
    file = write_files(tmp_path, {"scores.csv": f"image,model,score\n{rows}"}) / "scores.csv"
    assert {each.model: each.by_image for each in read_tool_scores(file, NAMES, TableOptions())} == expected
