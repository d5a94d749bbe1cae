"""`jiqa score` on many files: lists, thresholds, pipes and maps."""

import io
import json
import subprocess
import sys
import threading

import numpy as np
import pytest
from PIL import Image

import jiqa
from jiqa.images.loading import memory_share
from jiqa.scoring import inputs
from jiqa.scoring.catalogue import CLASSICAL
from jiqa.support.parallel import map_ahead
from tests.samples import encoded, photo, write_files


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Against ref.png, a.png has a PSNR of 48.13 dB, and "é b.png" one of 28.13."""
    reference = photo().clip(0, 240)
    files = {"ref.png": reference, "in/a.png": reference + 1, "in/é b.png": reference + 10}
    monkeypatch.chdir(write_files(tmp_path, {name: encoded(pixels) for name, pixels in files.items()}))
    return tmp_path


@pytest.mark.parametrize(
    "listed",
    [
        "in/a.png\nin/é b.png\n".encode(),
        "in/a.png\0in/é b.png\0".encode(),
        "in/a.png\r\n\r\nin/é b.png".encode("utf-8-sig"),
        "in/a.png\r\nin/é b.png\r\n".encode("utf-16"),
        b"in\n",
    ],
)
def test_a_list_on_standard_input(listed, folder, monkeypatch, jiqa_cli):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(listed), buffer_size=11)))
    status, out, _ = jiqa_cli("score", "-", "--model", "psnr", "--ref", "ref.png")
    assert (status, out) == (0, "  48.1308  in/a.png\n  28.1308  in/é b.png\n")


def test_an_empty_list_is_no_success(folder, monkeypatch, jiqa_cli):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO()))
    status, _, err = jiqa_cli("score", "-", "--model", "psnr", "--ref", "ref.png")
    assert (status, "names no images" in err) == (2, True)


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("--model psnr --threshold 28", 0, ""),
        ("--model psnr --threshold 30", 1, "é b.png: psnr gives 28.1308, worse than 30"),
        ("--model psnr --threshold 50", 1, "a.png: psnr gives 48.1308"),
        ("--model gmsd --threshold 0.4", 0, ""),
        ("--model psnr --model gmsd --threshold 20 --threshold 0", 1, "gmsd gives"),
        ("--model psnr --model gmsd --threshold 20", 2, "one for each model"),
        ("--model gmsd --threshold 40", 2, "outside the scale of gmsd (0 to 0.5, lower is better)"),
        ("--model psnr --threshold nan", 2, "outside the scale"),
    ],
)
def test_a_threshold_follows_each_models_direction(options, status, message, folder, jiqa_cli):
    outcome, out, err = jiqa_cli("score", "in", "--ref", "ref.png", *options.split())
    assert (outcome, out.count(".png")) == (status, 0 if status == 2 else 2)
    assert message in err


def test_several_models_share_one_decoding(folder, model, monkeypatch, jiqa_cli):
    decoded, read_raster = [], inputs.read_raster
    monkeypatch.setattr(inputs, "read_raster", lambda file: decoded.append(file.name) or read_raster(file))
    out = jiqa_cli("score", "in/a.png", "--ref", "ref.png", "--model", "psnr", "--model", model)[1]
    assert (decoded, len(out.splitlines()[1].split())) == (["a.png", "ref.png"], 3)


def test_a_closed_pipe_ends_it_quietly(folder):
    command = [sys.executable, "-m", "jiqa", "score", "-", "--model", "psnr", "--ref", "ref.png", "--format", "jsonl"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        run.stdin.write(b"in/a.png\n" * 20)
        run.stdin.flush()
        assert json.loads(run.stdout.readline())["path"] == "in/a.png"  # before the list has ended
        run.stdout.close()
        run.stdin.close()
        assert (run.stderr.read(), run.wait()) == (b"", 0)


def test_a_closed_pipe_does_not_hide_a_failed_threshold(folder):
    command = [sys.executable, "-m", "jiqa", "score", "-", "--model", "psnr", "--ref", "ref.png", "--threshold", "30"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
        run.stdout.close()
        run.stdin.write(("in/a.png\n" * 20 + "in/é b.png\n").encode())
        run.stdin.close()
        assert run.wait() == 1


def test_large_images_are_not_decoded_side_by_side(tmp_path):
    Image.new("1", (10_000, 5_000)).save(large := tmp_path / "large.png")
    assert (memory_share(large), memory_share(tmp_path / "absent.png"), memory_share(photo())) == (5 / 8, 0, 0)
    under_way, most, lock = set(), [], threading.Lock()

    def decode(number):
        with lock:
            under_way.add(number)
            most.append(len(under_way))
        return number

    for number in map_ahead(decode, range(20), lambda _: memory_share(large)):
        under_way.remove(number)
    assert most == [1] * 20


@pytest.mark.parametrize("name", [name for name in CLASSICAL if name != "niqe"])
def test_a_metrics_map_is_worst_where_the_damage_is(name):
    image = (reference := photo(176, 192, 3)).copy()
    image[:88, 96:] = np.random.default_rng(0).integers(256, size=(88, 96, 3))
    quality = jiqa.load(name).quality_map(image, reference).quality
    quarters = [part.mean() for half in np.array_split(quality, 2) for part in np.array_split(half, 2, axis=1)]
    assert np.argmin(quarters) == 1


def test_a_models_map_averages_the_windows_over_each_cell(model):
    scorer, image = jiqa.load(model), photo(48, 80)
    left, middle, right = (scorer(image[:, start : start + 48]) for start in (0, 16, 32))
    expected = [left, (left + middle) / 2, (left + middle + right) / 3, (middle + right) / 2, right]
    local = scorer.quality_map(image)
    np.testing.assert_allclose(local.quality, [expected] * 3, atol=1e-3)
    assert local.weight is None


def test_maps_keep_their_images_names_and_never_clash(folder, jiqa_cli):
    write_files(folder, {"other/a.png": encoded(photo(number=9)), "in/deep/c.png": encoded(photo()), "in/bad.png": ""})
    options = "--ref", "ref.png", "--model", "psnr", "--map"
    assert jiqa_cli("score", "in", "other", *options, "maps")[0] == 1
    written = {file.relative_to(folder / "maps").as_posix() for file in (folder / "maps").rglob("*.png")}
    assert written == {f"{name}.png.psnr.png" for name in ("in/a", "other/a", "in/é b", "in/deep/c")}
    good, bad = (np.asarray(Image.open(folder / "maps" / f"{name}/a.png.psnr.png"), float) for name in ("in", "other"))
    assert (good[..., 2] - good[..., 0]).mean() > (bad[..., 2] - bad[..., 0]).mean() + 10
    assert jiqa_cli("score", "in/a.png", "other/a.png", *options, "maps")[0] == 0  # and it replaces its own
    assert (folder / "maps/a.png.psnr.png").exists()
    assert "Put --map outside it" in jiqa_cli("score", "in", *options, "in/maps")[2]
    assert "has no map" in jiqa_cli("score", "in", "--model", "niqe", "--map", "maps")[2]


def test_help_and_list_load_no_jax():
    check = "import sys, jiqa.cli; jiqa.cli.main(['list']); assert not {'jax', 'scipy'} & set(sys.modules)"
    out = subprocess.run([sys.executable, "-c", check], check=True, capture_output=True, text=True).stdout
    for part in ("gmsd", "0 to 0.5, lower is better", "rankiqa", "clive_s_cnn", "koniq10k"):
        assert part in out
