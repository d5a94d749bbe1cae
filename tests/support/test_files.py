"""The right file is read, none is left out without a word, and none of the user's is replaced."""

import csv
import io
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import imagecodecs
import psutil
import pytest

import jiqa
from jiqa.cli import process
from jiqa.datasets.graded import folder_names
from tests.samples import encoded, photo, write_files

TREE = ("1.png", "cats/1.png", "dogs/1.png")


@pytest.fixture
def here(tmp_path, monkeypatch):
    """o/ holds three different images of one name, and c/ is a copy."""
    write_files(tmp_path / "o", {name: encoded(photo(number=9 * place)) for place, name in enumerate(TREE)})
    shutil.copytree(tmp_path / "o", tmp_path / "c")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def scores(jiqa_cli):
    def run(*arguments):
        status, out, err = jiqa_cli("score", *arguments, "--model", "psnr", "--format", "jsonl")
        rows = map(json.loads, out.splitlines())
        return status, {row["path"]: row.get("score", row.get("error")) for row in rows}, err

    return run


def test_an_image_gets_one_reference_however_it_is_named(here, scores, monkeypatch):
    files = [f"c/{name}" for name in TREE]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("\n".join(files).encode())))
    for paths in (["c"], files, ["-"], ["c/1.png", "c/cats", "c/dogs"]):
        assert scores(*paths, "--ref", "o")[:2] == (0, dict.fromkeys(files, math.inf))
    assert jiqa.load("psnr")("c", "o").tolist() == [math.inf] * 3


def test_an_image_without_its_own_reference_does_not_borrow_a_namesake(here, scores):
    write_files(here, {"c/birds/1.png": encoded(photo())})
    for path in ("c", "c/birds", "c/birds/1.png"):
        assert "none is birds/1" in scores(path, "--ref", "o")[1]["c/birds/1.png"]


def test_an_image_among_the_references_is_not_taken_for_its_own(here, scores):
    assert set(scores("o", "--ref", "o")[1].values()) == {math.inf}
    assert scores("o/cats", "--ref", "o")[1]["o/cats/1.png"] < 30
    assert "its reference may be" in scores("o/cats/1.png", "--ref", "o")[1]["o/cats/1.png"]


def test_a_stated_suffix_is_ignored(here, scores):
    write_files(here, {"hr/baby.png": encoded(photo()), "sr/baby_X4.bmp": encoded(photo(), "BMP")})
    assert "--ignore-suffix" in scores("sr", "--ref", "hr")[1]["sr/baby_X4.bmp"]
    assert scores("sr", "--ref", "hr", "--ignore-suffix", "_x4")[1] == {"sr/baby_X4.bmp": math.inf}


def test_a_folders_odd_entries_are_read_counted_or_named(here, scores, monkeypatch):
    picture = encoded(photo())
    others = {"shot.dng": b"", ".hidden.png": picture, "bare": picture, "._a.png": b"", "LICENSE": "text"}
    write_files(here / "f", {"x.jxl": imagecodecs.jpegxl_encode(photo(), lossless=True), "v2/a.png": picture} | others)
    (here / "f/latest").symlink_to("v2")
    (here / "f/locked").mkdir()
    os.mkfifo(here / "f/m.png")
    scandir = os.scandir

    def refusing(path):  # permissions do not bind root
        if str(path).endswith("locked"):
            raise PermissionError(13, "Permission denied", path)
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refusing)
    status, found, err = scores("f", "--ref", "o/1.png")
    assert "nothing writes to" in found.pop("f/m.png")
    assert (status, found) == (1, {"f/x.jxl": math.inf, "f/v2/a.png": math.inf})
    assert "3 image file(s) are left out" in err
    assert "locked: this folder cannot be listed" in err


@pytest.mark.parametrize(
    ("name", "command"),
    [
        *(
            (name, "train --config brisque --config.data=RATINGS --workdir .")
            for name in ("report.html", "splits.json", "metrics.jsonl", "predictions.csv", "config.json", ".lock")
        ),
        ("o/1.png", "eval --model psnr --data RATINGS --report o/1.png"),
        ("notes.csv", "eval --model psnr --data RATINGS --predictions notes.csv"),
        ("out/distortions.csv", "distort o/1.png --out out"),
        ("out/1/reference.png", "distort o/1.png --out out"),
        ("maps/dogs/1.png.psnr.png", "score c --ref o --model psnr --map maps"),
        ("theirs.onnx", "export --model fast --out theirs.onnx"),
    ],
)
def test_no_file_of_the_users_is_replaced(name, command, here, ratings, jiqa_cli):
    def contents():
        return {file: file.read_bytes() for file in here.rglob("*") if file.is_file()}

    write_files(here, {name: "mine"})
    before = contents()
    status, out, err = jiqa_cli(*command.replace("RATINGS", str(ratings)).split())
    assert (status, out, name in err, contents()) == (2, "", True, before)


def test_a_run_does_not_overwrite_its_own_ratings(here, jiqa_cli):
    write_files(here, {"predictions.csv": "repeat,image,scene,label,prediction\n0,o/1.png,a,1,1\n"})
    err = jiqa_cli("train", "--config", "brisque", "--config.data=predictions.csv", "--workdir", ".")[2]
    assert "would overwrite its own data" in err


def test_a_command_replaces_what_it_wrote(here, ratings, jiqa_cli):
    command = ["eval", "--model", "psnr", "--data", ratings, "--report", "r.html", "--predictions", "p.csv"]
    assert [jiqa_cli(*command)[0] for _ in range(2)] == [0, 0]


def test_distort_keeps_the_rows_of_earlier_images(here, jiqa_cli):
    write_files(here, {"a.png": encoded(photo()), "b.png": encoded(photo(number=9))})
    assert [jiqa_cli("distort", name, "--out", "out")[0] for name in ("a.png", "b.png", "a.png")] == [0, 0, 0]
    rows = list(csv.DictReader((here / "out/distortions.csv").read_text().splitlines()))
    assert [row["reference"] for row in rows] == ["a/reference.png"] * 20 + ["b/reference.png"] * 20


def test_many_files_of_one_name_are_numbered_in_one_pass():
    names = folder_names([Path("a-3.png"), *(Path(f"{number}/a.png") for number in range(100_000))])
    assert (names[:4], names[-1]) == (["a-3", "a", "a-2", "a-4"], "a-100001")


def test_workers_end_with_a_run_that_is_killed():
    script = """
import os, threading, time
from jiqa.support.parallel import in_a_worker
print(in_a_worker(os.getpid), flush=True)
in_a_worker(time.sleep, 600)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
        run.stdout.readline()
        children = psutil.Process(run.pid).children(recursive=True)
        run.send_signal(signal.SIGKILL)

    def is_alive(child):
        try:
            return child.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 60
    while any(map(is_alive, children)) and time.monotonic() < deadline:
        time.sleep(0.2)
    assert children
    assert not any(map(is_alive, children))


def test_the_compiled_code_used_longest_ago_goes_first(tmp_path, monkeypatch):
    write_files(tmp_path, dict.fromkeys("abc", b"1234"))
    for age, name in enumerate("bca"):
        os.utime(tmp_path / name, (1000 - age, 1))
    monkeypatch.setattr(process, "_COMPILED_BYTES", 9)
    process._trim(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["b", "c"]
