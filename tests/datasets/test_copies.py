"""The images of one picture are one scene, and different pictures never are."""

import io
import json
from dataclasses import replace

import numpy as np
import pytest
import skimage.data
from PIL import Image, ImageFilter, ImageOps
from scipy import ndimage

import jiqa
from jiqa.datasets import copies
from jiqa.datasets.copies import find_copies, join_copies, thumbnail
from jiqa.datasets.opening import open_scored
from jiqa.datasets.survey import survey
from jiqa.datasets.tables.options import TableOptions
from jiqa.experiment.config_files import load_config
from jiqa.experiment.data import read_data, with_splits
from jiqa.experiment.workdir import claim
from tests.samples import brief_config, encoded, photo, write_files

PHOTOGRAPHS = ("astronaut", "camera", "chelsea", "coffee", "coins", "rocket", "brick", "grass", "page", "text")


def jpeg(pixels, quality):
    return encoded(pixels, "JPEG", quality=quality)


def damaged(image):
    noise = np.random.default_rng(0).normal(0, 25, (image.height, image.width, 3))
    yield Image.open(io.BytesIO(jpeg(image, 10)))
    yield image.resize((image.width // 3, image.height // 3))
    yield image.filter(ImageFilter.GaussianBlur(3))
    yield Image.fromarray((np.asarray(image) + noise).clip(0, 255).astype(np.uint8))
    yield image.convert("L").convert("RGB")


def pictures(images):
    return find_copies({name: thumbnail(np.asarray(image)) for name, image in images.items()})


@pytest.fixture(scope="module")
def photographs():
    return {name: Image.fromarray(getattr(skimage.data, name)()).convert("RGB") for name in PHOTOGRAPHS}


def test_each_damaged_copy_joins_its_original_with_no_other_to_bridge_them(photographs):
    for each in zip(*map(damaged, photographs.values()), strict=True):
        found = pictures(photographs | {f"{name} copy": copy for name, copy in zip(photographs, each, strict=True)})
        assert found == {name: name.split()[0] for name in found}


@pytest.mark.parametrize(
    "mount",
    [
        lambda image: ImageOps.pad(image.resize((256, 140)), (256, 256)),
        lambda image: ImageOps.expand(image.resize((100, 100)), 75, "white"),
        lambda image: Image.new("RGB", (64, 64), image.getpixel((99, 99))),
    ],
    ids=["letterbox", "white ground", "flat"],
)
def test_a_shared_frame_or_ground_joins_nothing(mount, photographs):
    assert pictures({name: mount(image) for name, image in photographs.items()}) == {n: n for n in photographs}


def test_among_real_photographs_only_two_shots_of_one_view_are_joined(real_data):
    files = sorted((real_data / "clive-jpeg/images").iterdir())
    found = pictures({file.name: Image.open(file).convert("RGB") for file in files})
    assert len(files) - 2 <= len(set(found.values())) < len(files)


def test_the_search_finds_what_comparing_all_pairs_would_in_any_order(monkeypatch):
    monkeypatch.setattr(copies, "_LEAF", 16)  # as deep a tree as 10,000 images make
    rng = np.random.default_rng(0)
    fields = 128 + 200 * ndimage.gaussian_filter(rng.normal(size=(150, 32, 32)), (0, 2, 2))
    noisy = (fields[:, None] + rng.normal(0, 3, (150, 4, 32, 32))).clip(0, 255).astype(np.uint8)
    thumbnails = {f"{picture} {copy}": noisy[picture, copy] for picture, copy in rng.permutation([*np.ndindex(150, 4)])}
    assert find_copies(thumbnails) == {name: f"{name.split()[0]} 0" for name in thumbnails}


@pytest.fixture(scope="module")
def levels(tmp_path_factory):
    """Ten pictures at three levels of JPEG, in a table that names no scenes."""
    files = {f"{n}_{q}.jpg": jpeg(photo(number=2 * n), q) for n in range(10) for q in (30, 60, 90)}
    rows = [f"{name},{int(name[2:4]) + int(name[0])}" for name in files]
    return write_files(tmp_path_factory.mktemp("levels"), files | {"t.csv": "\n".join(["image,mos", *rows])}) / "t.csv"


def scenes(levels, text, **changes):
    table = write_files(levels.parent, {"other.csv": text}) / "other.csv"
    dataset = replace(open_scored(str(table), TableOptions()), **changes)
    found = survey(dataset)
    return [example.scene for example in join_copies(dataset, found.hashes, found.thumbnails).examples]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("image,mos\n0_60.jpg,1\n0_30.jpg,2\n1_30.jpg,3", ["0_30.jpg", "0_30.jpg", "1_30.jpg"]),
        ("image,mos,scene\n0_30.jpg,1,\n0_60.jpg,2,x\n0_90.jpg,3,y\n1_30.jpg,1,y", ["x", "x", "y", "y"]),
        ("image,mos,ref\n0_30.jpg,1,0_90.jpg\n0_60.jpg,2,\n1_30.jpg,3,1_90.jpg", ["0_60.jpg", "0_60.jpg", "1_90.jpg"]),
        (
            "image,mos,source\n0_30.jpg,1,web\n0_60.jpg,2,phone\n1_30.jpg,3,web\n2_30.jpg,4,scan",
            [*["phone"] * 3, "scan"],
        ),
        ("winner,loser\n0_90.jpg,1_30.jpg\n1_90.jpg,2_30.jpg", ["0_90.jpg", "1_30.jpg", "1_30.jpg", "2_30.jpg"]),
    ],
    ids=["none named", "stated scenes stay apart", "a reference's copy", "an inferred column", "pairs across pictures"],
)
def test_pixels_join_the_scenes_that_are_not_stated(text, expected, levels):
    assert scenes(levels, text) == expected


def test_a_database_joins_only_identical_images(levels):
    write_files(levels.parent, {"same.png": encoded(Image.open(levels.parent / "0_30.jpg"))})
    text = "image,mos\nsame.png,1\n0_30.jpg,2\n0_60.jpg,3"
    assert scenes(levels, text, database="clive") == ["0_30.jpg", "0_30.jpg", "0_60.jpg"]


def test_no_test_image_has_a_copy_in_training_or_counts_as_unseen(levels, tmp_path, jiqa_cli):
    write_files(tmp_path, {"new.png": encoded(photo(number=30))})
    write_files(tmp_path, {f"{n}.jpg": jpeg(photo(number=2 * n), 75) for n in range(10)})
    others = write_files(tmp_path, {"o.csv": "image,mos\nnew.png,3\n" + "".join(f"{n}.jpg,{n}\n" for n in range(10))})
    grid = ["--config.svr.method.costs=4", "--config.svr.method.gammas=0.05", f"--config.test_on={others}/o.csv"]
    run = tmp_path / "run"
    status, _, err = jiqa_cli("train", "--config=brisque", f"--config.data={levels}", "--workdir", run, *grid)
    assert (status, "30 images are 10 scenes" in err) == (0, True), err
    [split] = json.loads((run / "splits.json").read_text())
    train, test = ({name[0] for name in split["data"][part]} for part in ("train", "test"))
    assert (len(train), len(test), train & test) == (8, 2, set())
    assert "trained on 8 of 11 test images" in jiqa.table(run)

    write_files(levels.parent, {"more.jpg": jpeg(photo(number=2 * int(min(train))), 50)})
    more = write_files(levels.parent, {"more.csv": levels.read_text() + "\nmore.jpg,50"}) / "more.csv"
    assert jiqa.evaluate(run, more, "test")["n"] == 6


def test_the_originals_of_test_images_are_no_sources_and_a_run_that_took_them_does_not_resume(levels, tmp_path):
    write_files(tmp_path, {f"sources/{n}.png": encoded(photo(number=2 * n)) for n in range(10)})
    config = brief_config(steps=0) | {"data": str(levels), "sources": str(tmp_path / "sources")}
    ranking = {"name": "rankiqa.ranking", "recipe": "jpeg", "blocks": 1, "held_out_blocks": 1}
    config |= {"stages": ["rank", "train"], "rank": config["train"] | {"method": ranking}}
    [splits] = (inputs := read_data(*load_config(config, {}))).repeats
    sources = {example.name[0] for part in splits["sources"] for example in part}
    assert sources == {example.name[0] for example in splits["data"].train}

    leaky = with_splits(replace(inputs, copies={}), load_config(config, {}).settings)
    with claim(tmp_path / "run", load_config(config, {}), leaky, None, {}):
        pass
    with pytest.raises(jiqa.InputError, match=r"began with 10 images of config\.sources, and would go on with 8"):
        jiqa.fit(config, workdir=tmp_path / "run")
