"""`jiqa compare` and `score --summary`, against scikit-image, SciPy, and encoders whose BD-rate is known."""

import csv
import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import skimage.metrics
from PIL import Image

from jiqa.evaluation.encoder_report import _most_different_part
from jiqa.evaluation.encoders import Encodes, compare_folders
from tests.browser import shown
from tests.samples import encoded, photo, write_files

NAMES = [f"{number}.jpg" for number in range(6)]


@pytest.fixture
def home(tmp_path, monkeypatch):
    """`padded` holds the same JPEGs as `plain`, each with as many bytes again after its end."""
    files = {f"originals/{number}.png": encoded(photo(64, 80, number)) for number in range(6)}
    for quality in (20, 45, 70, 90):
        for number, name in enumerate(NAMES):
            Image.fromarray(photo(64, 80, number)).save(content := io.BytesIO(), "JPEG", quality=quality)
            files[f"plain-q{quality}/{name}"] = content.getvalue()
            files[f"padded/{quality}/{name}"] = content.getvalue() + bytes(len(content.getvalue()))
    monkeypatch.chdir(write_files(tmp_path, files))
    return tmp_path


def psnrs(folder):
    images = [np.asarray(Image.open(Path(folder, name))) for name in NAMES]
    return [skimage.metrics.peak_signal_noise_ratio(photo(64, 80, number), x) for number, x in enumerate(images)]


def test_two_folders_get_means_sizes_and_a_paired_verdict(home, jiqa_cli):
    status, out, _ = jiqa_cli(
        "compare", "plain-q20", "padded/70", "--ref=originals", "--model=psnr", "--model=gmsd", "--json"
    )
    result = json.loads(out)
    bits = np.mean([8 * Path("plain-q20", name).stat().st_size / (64 * 80) for name in NAMES])
    figures = {"mean": pytest.approx(np.mean(psnrs("plain-q20"))), "bits_per_pixel": pytest.approx(bits)}
    assert (status, result["rows"][0]) == (0, {"folder": "plain-q20", "model": "psnr", "n": 6, **figures})
    by_psnr, by_gmsd = result["differences"]
    expected = scipy.stats.ttest_rel(psnrs("padded/70"), psnrs("plain-q20")).confidence_interval()
    np.testing.assert_allclose(by_psnr["interval"], expected, rtol=1e-4)
    assert (by_psnr["verdict"], by_gmsd["verdict"], by_gmsd["difference"] < 0) == ("better", "better", True)
    assert result["bd_rates"] == []


def test_twice_the_bytes_is_a_bd_rate_of_100_percent_and_the_page_shows_it(home, jiqa_cli):
    Path("padded").rename("<i>$padded$")
    folders = [*home.glob("plain-*"), *home.glob("<i>*/*")]
    command = [
        "compare",
        *(folder.relative_to(home) for folder in folders),
        "--ref=originals",
        "--model=psnr",
        "--model=gmsd",
    ]
    status, out, _ = jiqa_cli(*command, "--json", "--report=page.html", "--plot=curves.png")
    result = json.loads(out)
    assert (status, result["encoders"]["plain"]) == (0, ["plain-q20", "plain-q45", "plain-q70", "plain-q90"])
    assert len(result["bd_rates"]) == 2
    for row in result["bd_rates"]:
        assert (row["against"], row["verdict"]) == ("plain", "worse")
        np.testing.assert_allclose([row["percent"], *row["interval"]], 100)
    page = shown(home / "page.html")
    assert (page.images, page.broken_images) == (1 + 6 * 3, 0)
    assert "<i>$padded$\tplain\tpsnr\t+100.0% [+100.0%, +100.0%]\tworse" in page.text
    assert jiqa_cli(*command[:2], "--ref=originals", "--report=page.html", "--plot=curves.png")[0] == 0


@pytest.mark.parametrize(
    ("qualities", "note"),
    [([40, 41, 42], "share no quality"), ([30, 33, 32], "does not rise"), ([30, np.inf, np.inf], "too few lossy")],
)
def test_curves_without_a_bd_rate_say_why(qualities, note):
    folders = [
        Encodes(f"{name}-{place}", [Path()], np.array([place + 1.0]), {"psnr": np.array([float(quality)])})
        for name, own in {"a": [30, 32, 34], "b": qualities}.items()
        for place, quality in enumerate(own)
    ]
    [row] = compare_folders(folders, {"psnr": True})["bd_rates"]
    assert (row["percent"], note in row["note"]) == (None, True)


def test_an_image_that_one_folder_lacks_or_cannot_read_is_left_out_of_all(home, jiqa_cli):
    Path("plain-q20/0.jpg").unlink()
    Path("plain-q45/1.jpg").write_bytes(b"broken")
    shutil.copytree("originals", "lossless")
    status, out, err = jiqa_cli(
        "compare", "plain-q20", "plain-q45", "lossless", "--ref=originals", "--model=psnr", "--json"
    )
    rows = json.loads(out, parse_constant=pytest.fail)["rows"]
    assert (status, [row["n"] for row in rows], rows[2]["mean"]) == (1, [4, 4, 4], np.inf)
    assert "plain-q20 has no encode of originals/0.png" in err
    assert "plain-q45/1.jpg" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["padded"], "are both of originals/0.png"),
        (["plain-q20", "plain-q20/"], "named twice"),
        (["plain-q20/0.jpg"], "not a folder"),
        (["."], "holds the originals too"),
        (["plain-q20", "--plot=mine.png"], "--plot would overwrite"),
        (["plain-q20", "--plot=originals/curves.png"], "Put --plot outside"),
        (["plain-q20", "--report=mine.png"], "--report would overwrite"),
        (["plain-q20", "--model=ms_ssim"], "No original could be compared"),
    ],
)
def test_what_cannot_be_compared_is_refused(arguments, message, home, jiqa_cli):
    shutil.copy("originals/0.png", "mine.png")
    status, out, err = jiqa_cli("compare", *arguments, "--ref=originals")
    assert (status, out, message in err) == (2, "", True), err


def test_of_a_large_image_the_page_shows_the_part_that_differs():
    first = np.zeros((700, 3000, 3), np.uint8)
    second = first.copy()
    second[10:30, 2900:2920] = 9
    assert _most_different_part(first, second) == (slice(0, 768), slice(2232, 3000))


def test_the_example_compares_three_encoders(home):
    script = Path(__file__).parents[2] / "examples/compare_encoders.py"
    out = subprocess.check_output([sys.executable, script, "originals", "out", "--model=psnr", "--json"])
    assert {name: len(own) for name, own in json.loads(out)["encoders"].items()} == {"jpeg": 4, "webp": 4, "avif": 4}
    assert Image.open("out/curves.png").format == "PNG"


def test_a_summary_has_numpys_quantiles_in_every_format(home, jiqa_cli):
    command = ["score", "plain-q20", "--ref=originals", "--model=psnr", "--summary", "--format"]
    scores = psnrs("plain-q20")
    expected = [6, np.mean(scores), *np.quantile(scores, [0, 0.05, 0.25, 0.5, 0.75, 0.95, 1])]
    line = json.loads(jiqa_cli(*command, "jsonl")[1])
    heading, row = csv.reader(jiqa_cli(*command, "csv")[1].splitlines())
    names, cells = map(str.split, jiqa_cli(*command, "table")[1].splitlines())
    assert list(line) == heading == names
    for values in ([*line.values()], row, cells):
        np.testing.assert_allclose(np.float64(values[1:]), expected, atol=1e-4)
    same = json.loads(jiqa_cli("score", "originals", *command[2:], "jsonl")[1])
    assert same["median"] == np.inf
