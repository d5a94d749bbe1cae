"""Tables as rating tools export them, and what the commands say of them."""

import io
import json
import shutil

import numpy as np
import openpyxl
import pytest

from jiqa import InputError
from jiqa.experiment.config_files import describe_run, load_config
from tests.datasets.test_ratings import NAMES, as_text, as_workbook, read, savings
from tests.samples import write_files

VOTES = np.array([[1, 2, 4.5], [5, 5, 4], [2.25, 1, 1], [3, 4, 3]])
FILES = [f"images/{name}" for name in NAMES]
LONG = [[name, float(own[rater]), rater] for rater in range(3) for name, own in zip(FILES, VOTES, strict=True)]
WIDE = [[name, *own] for name, own in zip(FILES, VOTES.tolist(), strict=True)]
FORMS = {
    "a row for each vote": (savings(["image", "rating", "rater"], LONG), {}),
    "a column for each rater": (savings(["image", "r1", "r2", "r3"], WIDE), {"rater_columns": "2-4"}),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_files(tmp_path_factory.mktemp("table"), dict.fromkeys([*FILES, "photo07.jpg", "photo17.jpg"], b""))


@pytest.mark.parametrize("form", FORMS)
def test_votes_give_their_mean_deviation_and_count_however_they_are_saved(form, folder):
    tables, options = FORMS[form]
    for saving, content in tables.items():
        by_name = {"rater_columns": "R?"} if options and saving in {"index", "reversed"} else {}
        examples = {example.name: example for example in read(folder, content, **options | by_name).examples}
        found = [[examples[name].score, examples[name].deviation, examples[name].votes] for name in FILES]
        expected = np.stack([VOTES.mean(axis=1), VOTES.std(axis=1, ddof=1), [3] * 4], axis=1)
        np.testing.assert_allclose(found, expected, err_msg=saving)


def test_raters_may_skip_images_but_not_write_words(folder):
    table = "image,ann,bo,cy\nimages/a.jpg,1,,4\nimages/d.png,NA,2\n"
    assert [(e.score, e.votes) for e in read(folder, table, rater_columns="ann,bo,cy").examples] == [(2.5, 2), (2, 1)]
    with pytest.raises(InputError, match="--rater-columns"):
        read(folder, "image,ann,bo\nimages/a.jpg,1,4\n")
    with pytest.raises(InputError, match="row 3: 'good' is not a number"):
        read(folder, table.replace("NA", "good"), rater_columns="*")
    with pytest.raises(InputError, match="no raters' columns 'di'"):
        read(folder, table, rater_columns="ann,di")


@pytest.mark.parametrize(
    ("heading", "higher"),
    [
        *((text, False) for text in ("Score (DMOS)", "score (lower is better)", "Rating [1=best, 5=worst]", "score ↓")),
        *((text, False) for text in ("score (higher = worse)", "Score (0 = perfect)", "score (D-MOS)", "DMOS")),
        *((text, True) for text in ("DMOS (higher is better)", "MOS (1=bad, 5=excellent)", "score (0-100)")),
        *((text, False) for text in ("Rating (1 = best)", "Score (1-5, 1 is best)", "MOS (5 = worst)", "MOS (best=1)")),
        *(
            (text, False)
            for text in ("Rating (best 1, worst 5)", "score 1 (very good) to 5 (very poor)", "MOS (1=highest)")
        ),
        *((text, True) for text in ("Rating (5 = best)", "MOS (1 = worst)", "Score (0-1, 1 is best)", "MOS (n=25)")),
        *((text, True) for text in ("Rating (1=lowest, 5=highest)", "Score (-3 = much worse, 3 = best)", "MOS (1-5)")),
    ],
)
def test_the_whole_heading_gives_the_direction(heading, higher, folder, caplog):
    rows = [["image", heading], ["images/a.jpg", 1.2], ["images/d.png", 4.5]]
    with caplog.at_level("INFO", "jiqa"):
        assert read(folder, as_text(rows), score_column="2").higher_is_better == higher
    assert f"from '{heading}', and {'higher' if higher else 'lower'} is better" in caplog.text


@pytest.mark.parametrize(
    "heading",
    [
        "MOS (3 = best)",
        "Score (best to worst)",
        "Rating (1 = sehr gut)",
        "MOS (inverted)",
        "Score (impairment)",
        "rank",
    ],
)
def test_a_direction_that_is_not_understood_is_asked_for(heading, folder):
    table = as_text([["image", heading], ["images/a.jpg", 1], ["images/d.png", 5]])
    with pytest.raises(InputError, match=r"does not make plain.*--direction"):
        read(folder, table, score_column="2")
    assert not read(folder, table, score_column="2", direction="lower").higher_is_better


def test_the_scores_show_which_end_a_grade_is(folder):
    assert read(folder, "image,Score (1 = best)\nimages/a.jpg,0.2\nimages/d.png,0.9").higher_is_better


COUNTS = [[3, 1, 0, 0, 0], [0, 0, 2, 5, 1], [0, 0, 0, 0, 7], [1, 2, 3, 2, 1]]


@pytest.mark.parametrize(
    ("headings", "given"),
    [
        ("1,2,3,4,5", "1-5"),
        ("votes_1,votes_2,votes_3,votes_4,votes_5", "votes*"),
        ("Bad,Poor,Fair,Good,Excellent", "2-6"),
    ],
)
def test_counts_of_votes_give_the_mean_grade(headings, given, folder):
    rows = [["image", *headings.split(",")], *([name, *own] for name, own in zip(FILES, COUNTS, strict=True))]
    with pytest.raises(InputError, match="--count-columns"):
        read(folder, as_text(rows))
    votes = [np.repeat(range(1, 6), own) for own in COUNTS]
    for table in (rows, [[row[0], *row[:0:-1]] for row in rows]):
        dataset = read(folder, as_text(table), count_columns=given)
        found = [[e.score, e.deviation, e.votes] for e in dataset.examples]
        np.testing.assert_allclose(found, [[own.mean(), own.std(ddof=1), len(own)] for own in votes])
        assert dataset.higher_is_better


def test_counts_are_not_averaged_as_raters_and_may_be_shares(folder):
    shares = [[name, 1 - place / 8, place / 8, ""] for place, name in enumerate([*FILES, "photo07.jpg"])]
    for headings in (["c1", "c2", "c3"], ["n_1", "n_2", "n_3"]):
        table = as_text([["image", *headings], *shares])
        with pytest.raises(InputError, match=r"seem to count the votes.*--count-columns"):
            read(folder, table, rater_columns="2-4")
        assert [e.score for e in read(folder, table, count_columns="2-4").examples] == [1, 1.125, 1.25, 1.375, 1.5]
    with pytest.raises(InputError, match="row 2: its counts of votes must be 0 or more, and not all 0"):
        read(folder, "image,1,2\nimages/a.jpg,0,0", count_columns="1,2")


def test_a_count_with_its_thousands_marked_is_not_taken_for_a_fraction(folder):
    table = "image;1;2\nimages/a.jpg;400;1.200"
    with pytest.raises(InputError, match=r"'1.200' may be 1.2 or 1200; say which with --decimal"):
        read(folder, table, count_columns="1,2")
    assert [(e.score, e.votes) for e in read(folder, table, count_columns="1,2", decimal="comma").examples] == [
        (1.75, 1600)
    ]


@pytest.mark.parametrize("heading", ["original", "Source", "ref_file", "content_id", "pristine", "src image"])
def test_a_column_of_origins_gives_the_scenes_and_any_references(heading, folder):
    def origins(*cells):
        rows = [[cell, name, 1] for cell, name in zip(cells, FILES, strict=True)]
        examples = read(folder, as_text([[heading, "stimulus", "mos"], *rows])).examples
        return [e.scene for e in examples], [e.reference and e.reference.name for e in examples]

    files = ["photo07.jpg", "photo07.jpg", "photo17.jpg", "photo17.jpg"]
    assert origins(*files) == (files, files)
    for labels in (
        ["7", "7", "8", "9"],
        ["7.0", "7.0", "8.0", "9.0"],
        ["lost.png", "lost.png", "gone.png", "gone.png"],
    ):
        assert origins(*labels) == (labels, [None] * 4)
    for others in (["yes", "no", "no", "no"], [71.5, 71.5, 80.25, 80.25], ["web"] * 4, "abcd"):
        assert origins(*others) == (FILES, [None] * 4)


def test_where_images_came_from_is_not_what_they_show(tmp_path):
    names = [f"{number}.png" for number in range(30)]
    rows = [[name, 1, ("flickr", "phone")[number % 2]] for number, name in enumerate(names)]
    dataset = read(write_files(tmp_path, dict.fromkeys(names, b"")), as_text([["image", "mos", "source"], *rows]))
    assert [example.scene for example in dataset.examples] == names


def test_an_encoders_quality_does_not_pass_for_the_opinion(folder):
    assert read(folder, "image,quality,mean_opinion\nimages/a.jpg,90,3").examples[0].score == 3
    assert read(folder, "image,quality,num_votes,rating_std\nimages/a.jpg,4,30,1").examples[0].score
    with pytest.raises(InputError, match="'quality' and 'avg_human' could each be the score"):
        read(folder, "image,quality,avg_human\nimages/a.jpg,90,3")


def test_scenes_are_filled_down_or_their_gaps_named(folder, caplog):
    book = openpyxl.Workbook()
    rows = [["image", "mos", "scene"], *([name, 1, scene] for name, scene in zip(FILES, "xxyy", strict=True))]
    for row in rows:
        book.active.append(row)
    book.active.merge_cells("C2:C3")
    book.active.merge_cells("C4:C5")
    book.save(file := io.BytesIO())
    assert [example.scene for example in read(folder, file.getvalue()).examples] == list("xxyy")
    assert "blank rows below" in caplog.text
    rows[4][2] = ""
    assert read(folder, as_text(rows)).examples[3].scene == "images/d.png"
    assert "from row 5, have no scene" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("image,image_b,label\nimages/a.jpg,images/d.png,-1", "a table of pairs"),
        ("image1,image2,winner\nimages/a.jpg,images/d.png,1", "Call its columns 'image_a', 'image_b' and 'winner'"),
        ("image,mos\n/data/jpeg/photo17.jpg,1\n/data/blur/photo17.jpg,2", "row 3.*only photo17.jpg fits them"),
        (as_workbook(a=[["image", "mos"], ["images/a.jpg", "=AVERAGE(C2:D2)", 1, 2]]), "row 2.*is a formula"),
        (as_workbook(a=[["image", "mos"], ['=C2&".jpg"', 1, "a"]]), "row 2.*is a formula"),
        ("image,mos,database\nimages/a.jpg,80,LIVE\nimages/d.png,3,KonIQ", "merges 2 databases.*table of its own"),
        ("left,right,choice\nimages/a.jpg,images/d.png,0\nphoto07.jpg,photo17.jpg,1", "a 1 in 'choice'.*--one-means"),
        ("id,mos\n7,1\n17,2", "--image-pattern"),
        ("image,mos\nimages/a.jpg,1\nlost.png,2", "--skip-missing"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else value[:20],
)
def test_a_table_that_would_be_misread_is_refused(content, message, folder):
    with pytest.raises(InputError, match=message):
        read(folder, content)


def test_ids_follow_a_pattern_and_missing_files_are_listed(folder, caplog):
    table = as_workbook(a=[["id", "mos"], [7, 1], [17.0, 2], *([number, 3] for number in range(20, 40))])
    dataset = read(folder, table, image_pattern="photo{:02d}.jpg", skip_missing=True)
    assert [example.name for example in dataset.examples] == ["photo07.jpg", "photo17.jpg"]
    assert all(f"photo{number}.jpg" in caplog.text for number in range(20, 40))
    with pytest.raises(InputError, match="is not a number"):
        read(folder, "image,mos\nimages/a.jpg,1\nlost.png,2\nimages/d.png,x", skip_missing=True)


def test_a_project_resumes_with_its_split_after_a_move(ratings, tmp_path, jiqa_cli):
    project = shutil.copytree(ratings.parent, tmp_path / "P")
    rows = [line.split(",") for line in ratings.read_text().splitlines()[1:]]
    votes = [[f"../{image}", float(score) + extra] for image, _, score, _ in rows for extra in (0, 1)]
    write_files(project, {"tables/r.csv": as_text([["image", "dmos"], *votes])})

    def train(folder):
        grid = ["--config.svr.method.costs=4", "--config.svr.method.gammas=0.05"]
        data = f"--config.data={folder}/tables/r.csv"
        status, _, err = jiqa_cli("train", "--config", "brisque", data, "--workdir", folder / "run", *grid)
        assert status == 0, err
        return json.loads((folder / "run/splits.json").read_text())[0]["data"]["test"]

    tested = train(project)
    assert (len(tested), tested[0].startswith("../")) == (8, True)
    assert train(project) == tested
    assert train(project.rename(tmp_path / "Q")) == tested


def test_eval_says_when_models_are_tested_on_different_images(ratings, tmp_path, jiqa_cli):
    grid = ["--config.svr.method.costs=4", "--config.svr.method.gammas=0.05", "--config.repeats=2"]
    jiqa_cli("train", "--config", "brisque", f"--config.data={ratings}", "--workdir", tmp_path, *grid)
    err = jiqa_cli("eval", "--model", tmp_path, "--model", "psnr", "--data", ratings, "--split", "test")[2]
    assert "different images, 8 and 40. Only the 8 in common" in err
    assert "first repeat's model alone" in err


def test_a_run_is_headed_by_what_is_really_run():
    def heading(spelling, overrides):
        return describe_run(load_config(spelling, overrides), spelling, overrides)

    assert "demonstration" in heading("photo", {"seed": "3"})
    assert heading("photo", {"data": "mine.csv"}) == "This is photo, changed by data=mine.csv."
    assert "published recipe" in heading("diqam:clive", {"data": "clive:/data", "feed": "host"})
    assert heading("diqam:clive", {"budget": "0.0005"}) == "This is diqam:clive, changed by budget=0.0005."
