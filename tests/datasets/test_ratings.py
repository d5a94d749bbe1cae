import csv
import io
import json
import unicodedata

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jiqa import InputError
from jiqa.datasets.tables import cells
from jiqa.datasets.tables.numbers import read_numbers
from jiqa.datasets.tables.options import TableOptions
from jiqa.datasets.tables.ratings import read_ratings
from tests.samples import write_files

NAMES = ["a.jpg", "my photo, 2.JPG", "café.png", "d.png"]


def as_text(rows, delimiter=",", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **options).writerows(rows)
    return text.getvalue()


def as_workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def savings(header, rows):
    """One table with images in images/, in the ways that people save it."""
    table, commas = (
        [header, *rows],
        [header, *([name, *(str(v).replace(".", ",") for v in rest)] for name, *rest in rows)],
    )

    def with_names(change):
        return as_text([header, *([change(name), *rest] for name, *rest in rows)])

    return {
        **{code: as_text(table).encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
        "tabs": as_text(table, "\t").encode("utf-16"),
        "semicolons": as_text(commas, ";").encode("cp1252"),
        "quoted commas": as_text(commas, quoting=csv.QUOTE_ALL),
        "sep hint": "sep=;\r\n" + as_text(commas, ";"),
        "old Mac": as_text(table, lineterminator="\r"),
        "padded header": as_text([[f" {name.upper()}\xa0" for name in header], *rows]),
        "filename": as_text([["filename", "MOS (0-100)", *header[2:]], *rows]),
        "image_name": as_text([["Image_Name", "score", *header[2:]], *rows]),
        "index": as_text([["", *header], *([number, *row] for number, row in enumerate(rows))]),
        "title": as_text([["Image quality scores, 2024 – résumé"], [], *table], ";").encode("cp1252"),  # noqa: RUF001
        "empty rows": as_text([[], header, ["", ""], *rows[:2], [], *rows[2:], ["", "", ""]]),
        "no header": as_text(rows),
        "title and no header": as_text([["Ratings"], *commas[1:]], ";"),
        "reversed": as_text([header[::-1], *(row[::-1] for row in rows[::-1])]),
        "backslashes": with_names(lambda name: ".\\" + name.replace("/", "\\")),
        "another machine": with_names(lambda name: "C:\\Users\\me\\" + name.replace("/", "\\")),
        "bare names": with_names(lambda name: name.removeprefix("images/")),
        "other case": with_names(str.swapcase),
        "decomposed": with_names(lambda name: unicodedata.normalize("NFD", name)),
        "no extension": with_names(lambda name: name.removeprefix("images/").rpartition(".")[0]),
        "workbook": as_workbook(notes=[["Rated in May"]], ratings=[["Title"], [], *table]),
        "workbook of text": as_workbook(ratings=commas),
    }


ROWS = [[f"images/{name}", score, 1.5] for name, score in zip(NAMES, [73.625, -0.5, 4.0, 1.234], strict=True)]
SAVINGS = savings(["image", "mos", "std"], ROWS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_files(tmp_path_factory.mktemp("table"), {f"images/{name}": b"" for name in NAMES})


def read(folder, content, **options):
    return read_ratings(write_files(folder, {"table.csv": content}) / "table.csv", TableOptions(**options))


def pairs(dataset):
    return sorted((example.name, example.score) for example in dataset.examples)


@pytest.mark.parametrize("saving", SAVINGS)
def test_every_saving_gives_the_same_ratings(saving, folder):
    dataset = read(folder, SAVINGS[saving])
    assert pairs(dataset) == sorted((name, score) for name, score, _ in ROWS)
    assert dataset.higher_is_better
    assert all(example.image.is_file() for example in dataset.examples)


def test_every_saving_of_real_ratings_gives_the_same_eval(real_data, model, tmp_path, jiqa_cli):
    header, *rows = csv.reader((real_data / "clive-jpeg/scores.csv").read_text().splitlines())
    rows = [[name, float(mos), float(std)] for name, mos, std in rows]
    (tmp_path / "images").symlink_to(real_data / "clive-jpeg/images")
    for content in savings(header, rows).values():
        assert pairs(read(tmp_path, content)) == sorted((name, mos) for name, mos, _ in rows)
    results = []
    for saving in ("utf-8", "semicolons", "reversed", "workbook"):
        write_files(tmp_path, {"table.csv": savings(header, rows[:60])[saving]})
        results.append(json.loads(jiqa_cli("eval", "--model", model, "--data", tmp_path / "table.csv", "--json")[1]))
    assert results[0]["n"] == 60
    assert results == results[:1] * 4


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=4, max_size=4),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252", "mac_roman"]),
    st.permutations(range(3)),
    st.text("ab ,;\t\"'é\n=", max_size=6),
)
def test_what_is_written_is_read(folder, scores, marks, encoding, order, note):
    delimiter, decimal = marks
    rows = [[name, repr(score).replace(".", decimal), note] for name, score in zip(NAMES, scores, strict=True)]
    table = [[row[i] for i in order] for row in [["image", "dmos", "note"], *rows]]
    is_named = encoding == "mac_roman"  # which its bytes do not tell from Windows's
    dataset = read(folder, as_text(table, delimiter).encode(encoding), encoding=encoding if is_named else "")
    assert [example.score for example in dataset.examples] == scores
    assert not dataset.higher_is_better


@given(st.binary(max_size=60) | st.text('image,mos;\n"a.jpg1\0\r\t', max_size=60), st.booleans())
def test_any_content_gives_ratings_or_a_message(folder, content, with_header):
    content = b"image,mos\na.jpg,1\n" * with_header + (content.encode() if isinstance(content, str) else content)
    try:
        outcome = read(folder, content).name
    except InputError as error:
        outcome = str(error)
    assert outcome.startswith(str(folder))


@pytest.mark.parametrize(
    ("name", "page"), [("фотография пляжа.png", "cp1251"), ("写真.png", "cp932"), ("Größe.png", "cp1252")]
)
def test_a_common_code_page_is_detected(name, page, tmp_path):
    assert pairs(read(write_files(tmp_path, {name: b""}), f"image,mos\n{name},3".encode(page))) == [(name, 3)]


@pytest.mark.parametrize(("name", "page"), [("łąka.png", "cp1250"), ("café.png", "mac_roman"), ("фото.png", "cp1251")])
def test_files_that_a_wrong_guess_hides_are_found_by_the_option_that_the_message_names(name, page, tmp_path, caplog):
    write_files(tmp_path, {name: b"", "a.png": b""})
    content = f"image,mos\na.png,1\n{name},3".encode(page)
    with pytest.raises(InputError, match=r"(?s)row 3: .* is not in .*--encoding"):
        read(tmp_path, content)
    assert pairs(read(tmp_path, content, skip_missing=True)) == [("a.png", 1)]
    assert "--encoding" in caplog.text
    assert pairs(read(tmp_path, content, encoding=page)) == [("a.png", 1), (name, 3)]


@given(st.text("éłф写😀№½-(aB", min_size=1, max_size=12), st.integers(0, 20), st.sampled_from(["utf-8", "utf-16"]))
def test_unicode_is_never_taken_for_a_code_page(folder, name, empty_cells, encoding):
    content = f"image,mos\n{name}.jpg,1{',' * empty_cells}\n".encode(encoding)
    grid = cells.read_grid(write_files(folder, {"table.csv": content}) / "table.csv", TableOptions())
    assert (grid.rows[1].cells, grid.guessed_encoding) == ([f"{name}.jpg", "1"], "")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("image,mos\na.jpg,1\nd.png,", "row 3: the score is missing"),
        ("Title\n\nimage,mos\na.jpg,good", "row 4: 'good' is not a number"),
        ("image,mos\na.jpg,NaN\nd.png,1e999", "2 of 2 rows"),
        ("image,mos\n,3", "row 2: the image's name is missing"),
        (",3.5\na.jpg,1.5\nd.png,2.5", "row 1: the image's name is missing"),
        ("a.jpg\nd.png,2.5\ncafé.png,1", "row 1: the score is missing"),
        ("image,mos\nb.jpg,1", "row 2: 'b.jpg' is not in"),
        ("image,mos\nother/a.jpg,1", "row 2: 'other/a.jpg' is not in"),
        ("image,mos\na.jpg,3,5", "row 2: it has 3 cells"),
        ("a.jpg,3,5\nd.png,4,25", "column 2 and column 3 could each be the score"),
        ('image,mos\na.jpg,"1,234"\nd.png,7', "row 2: '1,234' may be 1.234 or 1234"),
        ("image;mos\na.jpg;1.234\nd.png;7,5", "row 2: '1.234' may be 1.234 or 1234"),
        ('image,mos,note\na.jpg,1,"big\nd.png,2,x', "row 2: a quote that is not closed"),
        ("image,mos,dmos\na.jpg,1,2", "'mos' and 'dmos' could each be the score"),
        ("image,width\na.jpg,1", "numbers are in 'width'.*--score-column"),
        ("image,mos,split\na.jpg,1,tset", "row 2: the split is 'tset'"),
        ("image,mos,scene\na.jpg,1,x\na.jpg,2,y", "row 3: images/a.jpg is of scene 'y' here"),
        ("dist_img,ref_img,dmos,var\na.jpg,d.png,4,1", "header of KADID-10k"),
        ("image,mos", "no rows"),
        ("", "no rows"),
        (as_workbook(a=[["a.jpg", 1]], b=[["d.png", 2]]), r"several sheets of data \(a, b\)"),
        (as_workbook(a=[["a.jpg", 1]])[:300], "cannot be read as a workbook"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
    ],
    ids=lambda value: ascii(value[:30]) if isinstance(value, str) else "bytes",
)
def test_the_message_names_the_row_and_the_cause(folder, content, message):
    with pytest.raises(InputError, match=message):
        read(folder, content)


def test_options_say_what_the_table_does_not(tmp_path):
    write_files(tmp_path, {"large/a.png": b"", "small/a.png": b""})
    content = as_workbook(old=[["a.png", 0]], new=[["Bild", "Alter", "Note"], ["a.png", 30, "1,234"]])
    options = {"sheet": "new", "image_column": "1", "score_column": "note", "direction": "lower", "decimal": "comma"}
    with pytest.raises(InputError, match=r"may be large/a.png or small/a.png; choose with --image-folder"):
        read(tmp_path, content, **options)
    dataset = read(tmp_path, content, **options, image_folder="small")
    assert (dataset.examples[0].image, dataset.examples[0].score) == (tmp_path / "small/a.png", 1.234)
    assert not dataset.higher_is_better


def test_a_scene_is_its_scene_else_its_reference_else_itself(folder):
    content = "image,reference,scene,mos\na.jpg,d.png,Park,1\ncafé.png,images\\d.png,,2\nd.png,,,3"
    assert [example.scene for example in read(folder, content).examples] == ["park", "images/d.png", "images/d.png"]


def test_labels_that_look_alike_are_one_and_a_guessed_code_page_is_stated(folder, caplog):
    dataset = read(folder, "image,scene,mos\na.jpg,Café  1,1\nd.png,CAFÉ\xa01,2".encode("cp1252"))
    assert {example.scene for example in dataset.examples} == {"café 1"}
    assert "read as cp1252" in caplog.text


def test_thousands_are_settled_by_the_rest_of_the_column():
    assert read_numbers(["1,234.5", "2,000", "3 000", "\u22121e-2"], "", ",") == [1234.5, 2000, 3000, -0.01]
    assert read_numbers(["1.234,5", "2.000", "2,000"], "", ";") == [1234.5, 2000, 2]


def test_a_table_past_the_limit_is_refused(folder, monkeypatch):
    monkeypatch.setattr(cells, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        read(folder, SAVINGS["utf-8"])
