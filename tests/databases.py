"""Stand-in databases, as {path: bytes} in the official layouts: real score files where we have them, tiny images."""

import csv
import io
import itertools
import tarfile
import zipfile

import numpy as np
import openpyxl
import scipy.io

from jiqa.datasets.databases import prepare
from jiqa.distortions import RECIPES
from tests.samples import encoded, photo, write_files
from tfds_builders import BUILDERS
from tfds_builders.builder import Entry
from tfds_builders.tid import TYPES

BMP, PNG, JPEG = (encoded(photo(2, 3), codec) for codec in ("BMP", "PNG", "JPEG"))


def matlab(**variables):
    file = io.BytesIO()
    scipy.io.savemat(file, variables)
    return file.getvalue()


def cell_column(names):
    return np.array(names, object)[:, None]


def zipped(files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred(files, mode="w"):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode=mode) as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return file.getvalue()


def under(folder, files):
    return {f"{folder}/{name}": content for name, content in files.items()}


def table(file):
    return list(csv.DictReader(file.read_text().splitlines()))


def small_clive():
    names = ["t1.bmp", *(f"{number}.bmp" for number in range(20))]
    variables = {
        "AllImages_release": cell_column(names),
        "AllMOS_release": np.linspace(5, 90, 21),
        "AllStdDev_release": np.full(21, 9.0),
    }
    scores = {f"Data/{name}.mat": matlab(**{name: value}) for name, value in variables.items()}
    return scores | {f"Images/{number}.bmp": encoded(photo(number=number), "BMP") for number in range(20)}


def small_csiq():
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["image", "dst_idx", "dst_type", "dst_lev", "dmos_std", "dmos"])
    for level in (1, 2, 3):
        book.active.append([1600, 5, "blur", level, 0.1, level / 4])
    book.save(file)
    return {
        "csiq.DMOS.xlsx": file.getvalue(),
        "src_imgs.zip": zipped({"1600.png": encoded(photo())}),
        "dst_imgs.zip": zipped({f"blur/1600.BLUR.{level}.png": PNG for level in (1, 2, 3)}),
    }


def clive(scores):
    files = {f"Data/{file.name}": file.read_bytes() for file in (scores / "clive/ChallengeDB_release/Data").iterdir()}
    images = {f"Images/{n}.JPG" if 533 <= n <= 1159 else f"Images/{n}.bmp": BMP for n in range(3, 1165)}
    return under("ChallengeDB_release", files | images)


def live(scores):
    counts = {"jp2k": 227, "jpeg": 233, "wn": 174, "gblur": 174, "fastfading": 174}
    labels = scipy.io.loadmat(scores / "live/derived/LIVE2_labels.mat")
    dmos = np.hstack([labels[folder] for folder in counts])
    names = scipy.io.loadmat(references := scores / "live/databaserelease2/refnames_all.mat")["refnames_all"][0]
    files = {"dmos.mat": matlab(dmos=dmos, orgs=np.uint8(dmos == 0)), "refnames_all.mat": references.read_bytes()}
    files |= {f"refimgs/{name[0]}": BMP for name in names}
    for folder, count in counts.items():
        files[f"{folder}/info.txt"] = (scores / "live/derived/retyped" / folder / "info.txt").read_bytes()
        files |= {f"{folder}/img{number}.bmp": BMP for number in range(1, count + 1)}
    return {**under("databaserelease2", files), "dmos_realigned.mat": (scores / "live/dmos_realigned.mat").read_bytes()}


def live_md(scores):
    rows, files = table(scores / "live_md/derived/meta_info_LIVEMDDataset.csv"), {}
    for part, folder, listed in (("Part 1", "blurjpeg", rows[:225]), ("Part_2", "blurnoise", rows[225:])):
        names = [row["dist_name"].rpartition("/")[2] for row in listed]
        references, numbers = np.unique([name.partition("_")[0] + ".bmp" for name in names], return_inverse=True)
        lists = {
            "distimgs": cell_column(names),
            "refimgs": cell_column(references.tolist()),
            "ref4dist": numbers[:, None] + 1,
        }
        files[f"{part}/Imagelists.mat"] = matlab(**lists)
        files[f"{part}/Scores.mat"] = matlab(DMOSscores=[float(list(row.values())[2]) for row in listed])
        files |= {f"{part}/{folder}/{name}": BMP for name in [*names, *references]}
    return under("To_Release", files)


def csiq(scores):
    rows = [
        row for row in csv.reader((scores / "csiq/derived/csiq.DMOS.csv").read_text().splitlines()) if row[1].isdigit()
    ]
    files = {"csiq.DMOS.xlsx": (scores / "csiq/derived/csiq.beta.xlsx").read_bytes()}
    files |= {f"src_imgs/{row[0]}.png": PNG for row in rows}
    return files | {
        f"dst_imgs/{row[2].lower()}/{row[0]}.{row[2]}.{level}.png": PNG for row in rows for level in range(1, 6)
    }


def _tid_images(names):
    references = {f"reference_images/I{number:02d}.BMP": BMP for number in range(1, 25)}
    return {**references, "reference_images/i25.bmp": BMP} | {f"distorted_images/{name}": BMP for name in names}


def tid2013(scores):
    files = {name: (scores / "tid2013" / name).read_bytes() for name in ("mos_with_names.txt", "mos_std.txt")}
    return files | _tid_images(files["mos_with_names.txt"].decode().split()[1::2])


def tid2008(scores):
    rows = table(scores / "tid2008/derived/meta_info_TID2008Dataset.csv")
    return _tid_images(row["dist_name"] for row in rows) | {
        "mos_with_names.txt": "".join(f"{row['mos']} {row['dist_name'].lower()}\r\n" for row in rows).encode(),
        "mos_std.txt": "".join(f"{row['std']}\r\n" for row in rows).encode(),
    }


def kadid10k(scores):
    rows = table(file := scores / "kadid10k/kadid10k/dmos.csv")
    images = {f"images/{row[column]}": PNG for row in rows for column in ("dist_img", "ref_img")}
    return under("kadid10k", {"dmos.csv": file.read_bytes(), **images})


def koniq10k(scores):
    rows = table(file := scores / "koniq10k/koniq10k_distributions_sets.csv")
    return {file.name: file.read_bytes(), "1024x768/1.jpg": JPEG} | {
        f"1024x768/{row['image_name']}": JPEG for row in rows
    }


def isiqa(scores):
    images = {f"stitched_images/{number}.jpg": JPEG for number in range(1, 265)}
    return under("isiqa_release", {"MOS.txt": (scores / "isiqa/derived/retyped/MOS.txt").read_bytes(), **images})


def waterloo(_):
    return under("exploration_database_and_code/pristine_images", {f"{n:05d}.bmp": BMP for n in range(1, 4745)})


def places365(_):
    return {f"val_large/Places365_val_{number:08d}.jpg": JPEG for number in range(1, 36501)}


def prepare_stand_in(name, folder, monkeypatch, levels=1, all_types=False):
    """Five scenes of its own content with four distortions each, under the database's builder and scale.

    With `all_types`, TID2013 has its 24, for which those four stand in turn.
    """
    builder = BUILDERS[name.partition("/")[0]]
    first, rng = 5 * list(BUILDERS).index(builder.name), np.random.default_rng(0)
    distortions = RECIPES["waterloo"]
    types = TYPES if all_types and builder.name == "tid2013" else [distortion.name for distortion in distortions]
    entries, files = [], {}
    for number in range(5):
        scene, pristine = f"i{21 + number}", np.roll(photo(228, 228, number), 9 * (first + number), axis=0)
        files[f"{scene}.png"] = encoded(pristine)
        if builder.scale is None:
            entries.append(Entry(f"{scene}.png", scene))
            continue
        for (kind, label), step in itertools.product(enumerate(types), range(levels)):
            level = 1 + (kind + step) % 4
            files[image := f"{scene}_{kind}_{level}.png"] = encoded(distortions[kind % 4](pristine, rng, level), "BMP")
            score = float(np.interp(level + number / 5, [0, 6], builder.scale[::-1]))
            reference = "" if builder.name in {"clive", "isiqa"} else f"{scene}.png"
            entries.append(Entry(image, scene, score, reference=reference, distortion=label))
    monkeypatch.setattr(builder, "entries", lambda *_: iter(entries))
    monkeypatch.setattr(builder, "count", len(entries))
    prepare(name, str(write_files(folder / name, files)))
