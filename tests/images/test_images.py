import io
import struct
import zlib

import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image

import jiqa
from jiqa.images.decoding import pillow
from jiqa.images.folders import find_images
from jiqa.images.loading import load_image
from tests.samples import encoded, photo, write_files

COLOUR = photo()
GREY = COLOUR[..., 1]
OPAQUE = np.full_like(GREY, 255)
PALETTE = Image.fromarray(COLOUR).quantize(64)
pillow_heif.register_heif_opener()


def tiff(pixels, **options):
    file = io.BytesIO()
    tifffile.imwrite(file, pixels, **options)
    return file.getvalue()


def png(width, height, depth, kind, rows):
    def chunk(name, data):
        return struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))

    header = struct.pack(">IIBBBBB", width, height, depth, kind, 0, 0, 0)
    data = zlib.compress(b"".join(b"\0" + row.tobytes() for row in rows))
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", data) + chunk(b"IEND", b"")


def deep(pixels):
    return pixels.astype(np.uint16) * 257


def turned(codec, orientation, **options):
    stored = {
        2: COLOUR[:, ::-1],
        3: COLOUR[::-1, ::-1],
        5: COLOUR.swapaxes(0, 1),
        6: np.rot90(COLOUR),
        8: np.rot90(COLOUR, -1),
    }
    exif = Image.Exif()
    exif[0x0112] = orientation
    return encoded(stored[orientation], codec, exif=exif, **options)


FORMS = {
    **{codec: (COLOUR, encoded(COLOUR, codec)) for codec in ("PNG", "BMP", "TIFF", "JPEG2000", "PPM")},
    "WebP": (COLOUR, encoded(COLOUR, "WEBP", lossless=True)),
    "HEIC": (COLOUR, encoded(COLOUR, "HEIF", quality=-1, chroma=444, matrix_coefficients=0)),
    "LZW": (COLOUR, encoded(COLOUR, "TIFF", compression="tiff_lzw")),
    "alpha": (COLOUR, encoded(np.dstack([COLOUR, OPAQUE]))),
    "CMYK": (COLOUR, encoded(Image.fromarray(COLOUR).convert("CMYK"), "TIFF")),
    "16-bit PNG": (COLOUR, png(80, 64, 16, 2, deep(COLOUR).astype(">u2"))),
    "16-bit TIFF": (COLOUR, tiff(deep(COLOUR), photometric="rgb")),
    "planar TIFF": (COLOUR, tiff(COLOUR.transpose(2, 0, 1), photometric="rgb", planarconfig="separate")),
    "profile": (COLOUR, encoded(COLOUR, icc_profile=b"any profile")),
    "animation": (COLOUR, encoded(COLOUR, save_all=True, append_images=[Image.fromarray(255 - COLOUR)])),
    **{f"orientation {n}": (COLOUR, turned("PNG", n)) for n in (2, 3, 5, 6, 8)},
    "turned TIFF": (COLOUR, turned("TIFF", 6)),
    "turned WebP": (COLOUR, turned("WEBP", 6, lossless=True)),
    "grey": (GREY, encoded(GREY)),
    "grey AVIF": (GREY, encoded(GREY, "AVIF", quality=100, subsampling="4:0:0")),
    "grey alpha": (GREY, encoded(np.dstack([GREY, OPAQUE]))),
    **{f"16-bit grey {c}": (GREY, encoded(deep(GREY), c)) for c in ("PNG", "TIFF", "JPEG2000", "PPM")},
    "16-bit grey alpha": (GREY, png(80, 64, 16, 4, deep(np.dstack([GREY, OPAQUE])).astype(">u2"))),
    "big-endian": (GREY, tiff(deep(GREY), byteorder=">")),
    "zero is white": (GREY, tiff(deep(255 - GREY), photometric="miniswhite")),
    "float": (GREY, tiff(np.float32(GREY / 255))),
    **{f"palette {c}": (np.asarray(PALETTE.convert("RGB")), encoded(PALETTE, c)) for c in ("PNG", "GIF", "BMP")},
    **{f"1-bit {c}": (np.uint8(GREY > 99) * 255, encoded(GREY > 99, c)) for c in ("PNG", "TIFF")},
}


@pytest.fixture(scope="module")
def scorer(model):
    return jiqa.load(model)


@pytest.mark.filterwarnings("ignore:.*(first of its pages|8 of its 16 bits)")
@pytest.mark.parametrize("form", FORMS)
def test_one_picture_in_every_lossless_form_gets_one_score(form, scorer, tmp_path):
    picture, content = FORMS[form]
    (file := tmp_path / "ünï cødé [1].JPG").write_bytes(content)
    np.testing.assert_array_equal(load_image(file), np.broadcast_to(np.atleast_3d(picture), COLOUR.shape))
    assert scorer(file) == scorer(Image.open(file)) == scorer(picture)


@pytest.mark.parametrize(("codec", "mode"), [("JPEG", "RGB"), ("JPEG", "CMYK"), ("AVIF", "RGB"), ("WEBP", "RGB")])
def test_lossy_forms_come_close(codec, mode, tmp_path):
    (file := tmp_path / "a").write_bytes(encoded(Image.fromarray(COLOUR).convert(mode), codec, quality=95))
    assert np.abs(load_image(file) - COLOUR.astype(int)).mean() < 3


def test_transparency_is_shown_over_white(tmp_path):
    (file := tmp_path / "a.png").write_bytes(encoded(np.uint8([[[0, 100, 0, 0], [0, 0, 0, 51], [9, 8, 7, 255]]])))
    assert load_image(file).tolist() == [[[255] * 3, [204] * 3, [9, 8, 7]]]
    file.write_bytes(encoded(np.uint16([[0, 300, 65535]]), transparency=300))
    assert load_image(file)[0, :, 0].tolist() == [0, 255, 255]


@pytest.mark.parametrize("codec", ["JPEG", "PNG", "BMP", "TIFF", "WEBP", "AVIF", "JPEG2000", "GIF", "HEIF"])
def test_a_truncated_file_is_an_error_that_names_it(codec, tmp_path):
    content = encoded(COLOUR, codec)
    for length in (0, 20, len(content) // 2, len(content) * 9 // 10):
        (file := tmp_path / "cut.img").write_bytes(content[:length])
        with pytest.raises(jiqa.InputError, match=r"cut\.img: "):
            load_image(file)


@pytest.mark.parametrize(
    ("side", "message"), [(15_000, "truncated"), (20_000, "limit of 300"), (90_000, "limit of 300")]
)
def test_the_pixel_limit_is_read_from_the_header_and_admits_a_phones_photograph(side, message, tmp_path):
    (file := tmp_path / "a.png").write_bytes(png(side, side, 1, 0, [np.zeros(side // 8, np.uint8)] * 50)[:-30])
    limit = Image.MAX_IMAGE_PIXELS
    with pytest.raises(jiqa.InputError, match=message):
        load_image(file)
    assert limit == Image.MAX_IMAGE_PIXELS


def test_floats_of_unknown_range_are_refused(tmp_path):
    (file := tmp_path / "a.tif").write_bytes(tiff(np.float32(GREY)))
    with pytest.raises(jiqa.InputError, match="white is unknown"):
        load_image(file)


def test_heic_without_its_extra_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setattr(pillow, "_heif_reader", lambda: None)
    (file := tmp_path / "a.heic").write_bytes(FORMS["HEIC"][1])
    with pytest.raises(jiqa.InputError, match="pillow-heif"):
        load_image(file)


def test_folders_are_searched_past_hidden_files_other_files_and_loops(tmp_path):
    names = ["b.JPG", "a/z.Png", "a/notes.txt", "a/._z.png", ".git/x.png", "__MACOSX/b.JPG", "Thumbs.db", "c.png/d.tif"]
    write_files(tmp_path, dict.fromkeys(names, b""))
    (tmp_path / "a/loop").symlink_to(tmp_path)
    assert [file.relative_to(tmp_path).as_posix() for file in find_images(tmp_path)] == [
        "b.JPG",
        "a/z.Png",
        "c.png/d.tif",
    ]
