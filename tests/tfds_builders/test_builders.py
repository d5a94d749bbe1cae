import functools
import http.server
import subprocess
import sys
import threading
from collections import Counter

import numpy as np
import pytest
import tensorflow_datasets as tfds

from jiqa import InputError
from jiqa.datasets.databases import open_database, prepare
from jiqa.datasets.opening import DATABASES, open_data
from jiqa.datasets.tables.options import TableOptions
from jiqa.images.loading import load_image
from tests import databases
from tests.databases import small_clive, tarred, under, zipped
from tests.samples import photo, write_files
from tfds_builders import BUILDERS, builder
from tfds_builders.builder import Entry

pytestmark = pytest.mark.usefixtures("tfds_home")

# Images, scenes, whether higher is better, the range of scores, and published values of one entry.
FACTS = {
    "live": (
        779,
        29,
        False,
        (17.902, 84.489),
        {"name": "jp2k/img2.bmp", "reference": "refimgs/studentsculpture.bmp", "score": 28.003845},
    ),
    "live/realigned": (779, 29, False, (-2.640, 111.775), {"name": "jp2k/img2.bmp", "score": 15.512954}),
    "live/original_with_references": (982, 29, False, (0, 84.489), {"name": "wn/img118.bmp", "scene": "ocean"}),
    "live/realigned_with_references": (
        982,
        29,
        False,
        (-2.640, 111.775),
        {"name": "jp2k/img1.bmp", "scene": "buildings", "score": 0, "level": 0},
    ),
    "live_md": (450, 15, False, (0.611, 84.667), {"name": "Part 1/blurjpeg/babygirl_blur1.bmp", "score": 21.578947}),
    "csiq": (866, 30, False, (0, 1), {"name": "dst_imgs/awgn/1600.AWGN.1.png", "score": 0.0619894, "std": 0.0612191}),
    "tid2008": (
        1700,
        25,
        True,
        (0, 7.7143),
        {"name": "distorted_images/i01_01_1.bmp", "score": 5.9706, "std": 0.10593},
    ),
    "tid2013": (
        3000,
        25,
        True,
        (0.24242, 7.21429),
        {"name": "distorted_images/i01_01_1.bmp", "score": 5.51429, "std": 0.13013},
    ),
    "clive": (1162, 1162, True, (3.42, 92.432), {"name": "Images/100.bmp", "score": 32.561075}),
    "kadid10k": (
        10125,
        81,
        True,
        (1, 4.93),
        {"name": "images/I01_01_01.png", "score": 4.57, "std": 0.496, "distortion": "blur"},
    ),
    "koniq10k": (
        10073,
        10073,
        True,
        (1.096, 4.31),
        {"name": "1024x768/10004473376.jpg", "score": 3.828571, "std": 0.527278},
    ),
    "koniq10k/1024x768_rescaled": (
        10073,
        10073,
        True,
        (3.912, 88.389),
        {"name": "1024x768/10004473376.jpg", "score": 77.383621},
    ),
    "isiqa": (264, 26, True, (20.590, 72.508), {"name": "stitched_images/264.jpg", "score": 69.650279, "scene": "26"}),
}
COUNTS = {
    "live": ("distortion", {"jpeg2000": 169, "jpeg": 175, "noise": 145, "blur": 145, "fast_fading": 145}),
    "live_md": ("distortion", {"blur": 90, "jpeg": 45, "noise": 45, "blur_jpeg": 135, "blur_noise": 135}),
    "csiq": ("distortion", {"contrast": 116, "pink_noise": 150}),
    "tid2013": ("distortion", {"noise": 125, "sparse_sampling": 125}),
    "kadid10k": ("distortion", {"blur": 405, "contrast": 405}),
    "koniq10k": ("split", {"train": 7058, "validation": 1000, "test": 2015}),
    "isiqa": ("scene", {"1": 9, "2": 12, "16": 6, "26": 9}),
}


@pytest.mark.parametrize("name", FACTS)
def test_real_score_files_give_the_published_facts(name, real_data, tmp_path):
    count, scenes, higher_is_better, extremes, known = FACTS[name]
    files = vars(databases)[name.partition("/")[0]](real_data / "scores")
    prepared = prepare(name, write_files(tmp_path, {"all.zip": zipped(files)}) / "all.zip")
    dataset = open_database(name, "")
    scores = [example.score for example in dataset.examples]
    assert (len(scores), prepared.count, dataset.higher_is_better) == (count, count, higher_is_better)
    assert len({example.scene for example in dataset.examples}) == scenes
    assert (min(scores), max(scores)) == pytest.approx(extremes, abs=1e-3)

    index = [example.name for example in dataset.examples].index(known["name"])
    record = prepared.as_data_source("images")[index]
    record = {key: value.decode() if isinstance(value, bytes) else value for key, value in record.items()}
    assert {key: record[key] for key in known} == pytest.approx(known, abs=1e-6)
    assert (record["image"].shape, record["higher_is_better"]) == ((2, 3, 3), higher_is_better)
    if record["reference"]:
        assert prepared.info.splits["references"].num_examples == (30 if name == "live_md" else scenes)
        assert load_image(dataset.examples[index].reference).shape == (2, 3, 3)
    if name in COUNTS:
        field, expected = COUNTS[name]
        assert expected.items() <= Counter(getattr(example, field) for example in dataset.examples).items()
    if name == "live":
        blur = [
            e.level
            for e in (Entry(*row) for row in prepared.info.metadata["entries"]["images"])
            if e.distortion == "blur"
        ]
        assert (min(blur), max(blur)) == (0.419238, 14.999972)


@pytest.mark.parametrize(
    ("name", "count"), [("waterloo", 4744), pytest.param("places365", 36500, marks=pytest.mark.slow)]
)
def test_sources_have_no_scores(name, count, tmp_path):
    dataset = open_database(name, write_files(tmp_path, {"all.zip": zipped(vars(databases)[name](None))}) / "all.zip")
    assert (len(dataset.examples), dataset.higher_is_better) == (count, None)
    assert load_image(dataset.examples[-1].image).shape == (2, 3, 3)


def test_koniqs_other_score_file_gives_the_same_grade(tmp_path):
    table = (
        '"image_name","c1","c2","c3","c4","c5","c_total","MOS","SD","MOS_zscore"\n"1.jpg",0,0,25,73,7,105,3.83,0.5,77.4'
    )
    write_files(
        tmp_path, {"koniq10k_scores_and_distributions.zip": zipped({"koniq10k_scores_and_distributions.csv": table})}
    )
    write_files(tmp_path, {"512x384/1.jpg": databases.JPEG})
    scores = [
        open_database(f"koniq10k/512x384{end}", tmp_path / "512x384").examples[0].score for end in ("", "_rescaled")
    ]
    assert scores == pytest.approx([3.828571, 77.4])


def test_every_builder_is_described():
    assert tuple(BUILDERS) == DATABASES
    for name in BUILDERS:
        info = BUILDERS[name]().info
        assert all([info.description, info.citation, info.homepage, info.redistribution_info.license, info.version])


STRAYS = {"__MACOSX/Top/Data/AllMOS_release.mat": b"x", "Top/.DS_Store": b"x", "Top/Images/Thumbs.db": b"x"}
LAYOUTS = {
    "folder": lambda files: under("source", files),
    "top folder and strays": lambda files: under("source", under("Top", files) | STRAYS),
    "upper case": lambda files: under("source", {name.upper(): content for name, content in files.items()}),
    "zip": lambda files: {"source": zipped(under("Top", files) | STRAYS)},
    "zip from Windows": lambda files: {"source": zipped({k.replace("/", "\\"): v for k, v in files.items()})},
    "zip in a folder": lambda files: {"source/a.zip": zipped(files), "source/other.rar": b"Rar!"},
    "tar": lambda files: {"source": tarred(under(".", files))},
    "compressed tar": lambda files: {"source": tarred(files, "w:gz")},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_gives_the_same_database(layout, tmp_path):
    write_files(tmp_path, LAYOUTS[layout](small_clive()))
    dataset = open_data(f"clive:{tmp_path / 'source'}", TableOptions())
    assert [example.score for example in dataset.examples] == list(np.linspace(5, 90, 21)[1:])
    np.testing.assert_array_equal(load_image(dataset.examples[7].image), photo(number=7))


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_an_archive_writes_nothing_under_its_own_names(pack, tmp_path):
    strays = {"../escaped.txt": b"x", str(tmp_path / "escaped.txt"): b"x"}
    write_files(tmp_path, {"in/source": pack(small_clive() | strays)})
    assert len(open_database("clive", tmp_path / "in/source").examples) == 20
    assert not list(tmp_path.rglob("escaped.txt"))


def with_password(archive):
    at = archive.index(b"PK\x01\x02") + 8
    return archive[:at] + b"\x01" + archive[at + 1 :]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"Rar!\x1a\x07\x00", "unrar x source FOLDER/"),
        (with_password(zipped(small_clive())), "has a password. Unpack it with `7z x source"),
        (zipped(small_clive())[:-200], "not a whole zip or tar"),
        (tarred(small_clive(), "w:gz")[:-2000], "not a whole zip or tar"),
        (zipped({"readme": b""}), "Data/AllMOS_release.mat is not there. Download ChallengeDB_release.zip from https"),
        (zipped(small_clive() | {"Data/AllMOS_release.mat": b"junk"}), "score files are damaged"),
        (zipped(small_clive() | {"Images/19.bmp": b"BM"}), "Images/19.bmp is damaged"),
        (
            zipped({k: v for k, v in small_clive().items() if k not in {"Images/3.bmp", "Images/9.bmp"}}),
            "2 files of clive are missing, where 20 images are expected: Images/3.bmp, Images/9.bmp",
        ),
    ],
    ids=range(8),
)
def test_a_failure_says_what_to_do_and_leaves_no_database(content, message, tmp_path, jiqa_cli):
    source = write_files(tmp_path, {"source": content}) / "source"
    status, out, err = jiqa_cli("prepare", "clive", source)
    assert message in jiqa_cli("prepare", f"clive:{source}")[2]
    assert (status, out) == (2, "")
    assert message in err
    with pytest.raises(InputError, match="has not been prepared"):
        open_database("clive", "")


def test_other_files_never_pass_for_those_prepared(tmp_path):
    prepare("clive", write_files(tmp_path / "first", small_clive()))
    prepare("clive", write_files(tmp_path, {"same.zip": zipped(small_clive())}) / "same.zip")
    with pytest.raises(InputError, match="from files that differ"):
        prepare("clive", write_files(tmp_path / "other", small_clive() | {"Images/3.bmp": databases.BMP}))


def test_records_keep_their_order_across_shards(tmp_path, monkeypatch):
    monkeypatch.setattr(builder, "_SHARD_BYTES", 50_000)
    assert prepare("clive", write_files(tmp_path, small_clive())).info.splits["images"].num_shards > 5
    for number, example in enumerate(open_database("clive", "").examples):
        np.testing.assert_array_equal(load_image(example.image), photo(number=number))


def test_a_killed_preparation_is_not_whole_and_tfds_alone_can_use_a_builder(tmp_path, tfds_home):
    source = write_files(tmp_path / "source", small_clive())
    script = f"""
import os, sys, tensorflow_datasets as tfds, tfds_builders
if sys.argv[1] == "die":
    tfds.core.DatasetInfo.write_to_directory = lambda *_: os.kill(os.getpid(), 9)
records = tfds.data_source("clive", split="images", data_dir="{tfds_home}", builder_kwargs={{"source": "{source}"}})
assert (len(records), records[0]["image"].shape) == (20, (64, 80, 3))
assert not {{"jiqa", "tensorflow"}} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script, "die"]).returncode == -9
    with pytest.raises(InputError, match="has not been prepared"):
        open_database("clive", "")
    prepare("clive", source)
    assert [folder.name for folder in (tfds_home / "clive").iterdir() if folder.is_dir()] == ["1.0.0"]
    subprocess.run([sys.executable, "-c", script, "live"], check=True)


def test_tfds_manual_folder_is_a_source(tmp_path):
    write_files(tmp_path, {"manual/ChallengeDB_release.zip": zipped(small_clive())})
    clive = BUILDERS["clive"]()
    clive.download_and_prepare(download_config=tfds.download.DownloadConfig(manual_dir=tmp_path / "manual"))
    assert len(clive.as_data_source("images")) == 20


def test_an_open_database_downloads(tmp_path, tfds_home, monkeypatch, jiqa_cli):
    killed = write_files(tfds_home / "downloads/csiq/src_imgs.zip.tmp.0123abcd", {"src_imgs.zip": "part"})
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        urls = {name: f"http://127.0.0.1:{server.server_port}/{name}" for name in BUILDERS["csiq"].URLS}
        monkeypatch.setattr(BUILDERS["csiq"], "URLS", urls)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        absent = jiqa_cli("prepare", "csiq")
        write_files(tmp_path / "site", databases.small_csiq())
        status, out, _ = jiqa_cli("prepare", "csiq")
        server.shutdown()
    assert (absent[0], "Could not download csiq" in absent[2]) == (2, True)
    assert (list(killed.parent.glob("*.tmp.*")), len(list(killed.parent.glob("*.INFO")))) == ([], 3)
    assert (status, out.startswith("csiq: 3 images and 1 references")) == (0, True)
    np.testing.assert_array_equal(load_image(open_database("csiq", "").examples[0].reference), photo())
