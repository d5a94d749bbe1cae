"""Files that are generated in the layouts of the authors' weights, against PyTorch and OpenCV."""

import h5py
import numpy as np
import pytest
import torch
from torch.nn import functional

import jiqa
from jiqa.models.weights import caffe
from tests.samples import photo, write_files


def random_layer(rng, *shape):
    weight = rng.standard_normal(shape, np.float32) * np.float32(np.sqrt(2 / np.prod(shape[1:])))
    return weight, rng.standard_normal(shape[0], np.float32)


def write_deepiqa(file, full_reference, weight_head):
    rng = np.random.default_rng(0)
    widths = [3, 32, 32, 64, 64, 128, 128, 256, 256, 512, 512]
    layers = {f"conv{n}": random_layer(rng, widths[n], widths[n - 1], 3, 3) for n in range(1, 11)}
    for ending in ["", "_a"][: 1 + weight_head]:
        layers[f"fc1{ending}"] = random_layer(rng, 512, 1536 if full_reference else 512)
        layers[f"fc2{ending}"] = random_layer(rng, 1, 512)
    if weight_head:  # so that most weights are above 0
        layers["fc2_a"] = (np.abs(layers["fc2_a"][0]), layers["fc2_a"][1])
    with h5py.File(file, "w") as stored:
        for name, (weight, bias) in layers.items():
            stored.create_dataset(f"{name}/W", data=weight, compression=1)
            stored[f"{name}/b"] = bias
    return {name: [torch.from_numpy(array) for array in layer] for name, layer in layers.items()}


def deepiqas_dmos(layers, image, reference, weighted):
    def features(pixels):
        x = torch.tensor(pixels, dtype=torch.float32).unfold(0, 32, 32).unfold(1, 32, 32).flatten(0, 1)
        for n in range(1, 11):
            x = functional.conv2d(x, *layers[f"conv{n}"], padding=1).relu()
            x = x if n % 2 else functional.max_pool2d(x, 2)
        return x.flatten(1)

    def head(ending):
        return functional.linear(functional.linear(x, *layers[f"fc1{ending}"]).relu(), *layers[f"fc2{ending}"])

    x = features(image)
    if reference is not None:
        x = torch.cat([x - features(reference), x, features(reference)], 1)
    weights = head("_a").relu() + 1e-6 if weighted else torch.ones(len(x), 1)
    return float((weights * head("")).sum() / weights.sum())


@pytest.mark.parametrize("name", ["nr_live_patchwise", "nr_tid_weighted", "fr_live_weighted", "fr_tid_patchwise"])
def test_deepiqas_files_give_pytorchs_scores(name, tmp_path, jiqa_cli):
    full_reference, weighted = name.startswith("fr"), "weighted" in name
    layers = write_deepiqa(file := tmp_path / f"{name}.model", full_reference, weighted or not full_reference)
    status, _, err = jiqa_cli("import", "deepiqa", file, "--out", tmp_path / "model")
    assert status == 0, err
    image, reference = photo(70, 100), photo(70, 100, 1) if full_reference else None
    expected = deepiqas_dmos(layers, image, reference, weighted)
    assert 100 - jiqa.load(tmp_path / "model")(image, reference) == pytest.approx(expected, rel=1e-4, abs=1e-2)
    assert "would overwrite" in jiqa_cli("import", "deepiqa", file, "--out", tmp_path / "model")[2]


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, value):
    return (
        varint(number << 3) + varint(value)
        if isinstance(value, int)
        else varint(number << 3 | 2) + varint(len(value)) + value
    )


def described(name, kind, bottom, top, settings=""):
    return f'layer {{ name: "{name}" type: "{kind}" bottom: "{bottom}" top: "{top}" {settings} }}\n'


def write_caffe(file, layers, old_form=False):
    """Returns the text that describes the same layers. A pool follows where a name ends in '!'."""

    def blob(array):
        sides = (1,) * (4 - array.ndim) + array.shape
        shape = (
            b"".join(map(field, range(1, 5), sides))
            if old_form
            else field(7, field(1, b"".join(map(varint, array.shape))))
        )
        return shape + field(5, array.tobytes())

    text = 'input: "x" input_dim: 1 input_dim: 3 input_dim: 224 input_dim: 224\n'
    bottom = "x"
    with file.open("wb") as stream:
        for marked, arrays in layers.items():
            name = marked.rstrip("!")
            kind = "Convolution" if arrays[0].ndim == 4 else "InnerProduct"
            if old_form:
                parts = [
                    field(4, name.encode()),
                    field(5, 4 if arrays[0].ndim == 4 else 14),
                    *(field(6, blob(a)) for a in arrays),
                ]
            else:
                parts = [field(1, name.encode()), field(2, kind.encode()), *(field(7, blob(a)) for a in arrays)]
            stream.write(field(2 if old_form else 100, b"".join(parts)))
            settings = "convolution_param { kernel_size: 3 pad: 1" if arrays[0].ndim == 4 else "inner_product_param {"
            text += described(name, kind, bottom, name, f"{settings} num_output: {len(arrays[1])} }}")
            bottom = name
            if len(arrays[1]) > 1:
                text += described(f"{name}r", "ReLU", name, name)
            if marked != name:
                bottom = f"{name}p"
                text += described(
                    bottom, "Pooling", name, bottom, "pooling_param { pool: MAX kernel_size: 2 stride: 2 }"
                )
    return write_files(file.parent, {"deploy.prototxt": text}) / "deploy.prototxt"


@pytest.mark.parametrize("old_form", [False, True])
def test_caffes_layers_are_read_as_opencv_reads_them(old_form, tmp_path):
    cv2 = pytest.importorskip("cv2")
    rng = np.random.default_rng(0)
    layers = {"conv!": random_layer(rng, 2, 3, 3, 3), "fc": random_layer(rng, 1, 2 * 112 * 112)}
    peer = cv2.dnn.readNetFromCaffe(str(write_caffe(file := tmp_path / "a.caffemodel", layers, old_form)), str(file))
    ours = caffe.read_layers(file)
    assert list(ours) == ["conv", "fc"]
    for name, layer in ours.items():
        for number, array in enumerate(layer):
            np.testing.assert_array_equal(array.squeeze(), peer.getParam(name, number).squeeze())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "renamed", "reported"),
    [
        ("FT_live", "", lambda y: 100 - y),
        ("FT_tid2013", "67", lambda y: 100 * y / 9),
        ("Rank_live", "8", lambda y: -y),
        ("Rank_tid2013", "8", lambda y: y),
    ],
)
def test_rankiqas_files_give_opencvs_scores(name, renamed, reported, tmp_path, jiqa_cli):
    cv2 = pytest.importorskip("cv2")
    rng, layers, inputs = np.random.default_rng(0), {}, 3
    for block, (width, depth) in enumerate([(64, 2), (128, 2), (256, 3), (512, 3), (512, 3)], start=1):
        for layer in range(1, depth + 1):
            layers[f"conv{block}_{layer}" + "!" * (layer == depth)] = random_layer(rng, width, inputs, 3, 3)
            inputs = width
    for number, shape in zip("678", [(4096, 512 * 49), (4096, 4096), (1, 4096)], strict=True):
        layers[f"fc{number}" + "_m" * (number in renamed)] = random_layer(rng, *shape)
    file, last = tmp_path / f"{name}.caffemodel", list(layers)[-1]
    prototxt = write_caffe(file, layers)
    status, _, err = jiqa_cli("import", "rankiqa", file, "--out", tmp_path / "model")
    if "no lower than their sources" in err:  # a random ranking runs the wrong way, or else its negative does
        write_caffe(file, layers | {last: [-values for values in layers[last]]})
        status, _, err = jiqa_cli("import", "rankiqa", file, "--out", tmp_path / "model")
    peer = cv2.dnn.readNetFromCaffe(str(prototxt), str(file))
    assert status == 0, err

    images = [photo(224, 224, number) for number in (0, 5, 30)]
    expected = []
    for image in images:
        peer.setInput(cv2.dnn.blobFromImage(np.ascontiguousarray(image), swapRB=True))
        expected.append(reported(peer.forward().item()))
    ours = jiqa.load(tmp_path / "model")(images)
    if name.startswith("Rank"):  # whose scale is our own
        ours, expected = ((values - np.mean(values)) / np.std(values) for values in (ours, np.array(expected)))
    np.testing.assert_allclose(ours, expected, rtol=1e-3, atol=1e-2)


def test_a_file_that_is_wrong_or_ambiguous_is_named(tmp_path, jiqa_cli):
    write_deepiqa(tmp_path / "renamed.h5", full_reference=False, weight_head=True)
    write_caffe(tmp_path / "FT_live.caffemodel", {"conv1_1": random_layer(np.random.default_rng(0), 8, 3, 3, 3)})
    write_files(tmp_path, {"cut.model": (tmp_path / "renamed.h5").read_bytes()[:9999], "Rank_live.html": "<html>"})
    cases = {
        ("deepiqa", "renamed.h5"): "Add --pooling",
        ("deepiqa", "cut.model"): "not a whole HDF5 file",
        ("deepiqa", "absent"): "no such file",
        ("rankiqa", "renamed.h5"): "Add --variant",
        ("rankiqa", "Rank_live.html"): "not a whole Caffe model",
        ("rankiqa", "FT_live.caffemodel"): "conv1_1.weight has shape (8, 3, 3, 3), and not (64, 3, 3, 3)",
    }
    for (kind, name), message in cases.items():
        status, _, err = jiqa_cli("import", kind, tmp_path / name, "--out", tmp_path / "model")
        assert (status, name in err, message in err, (tmp_path / "model").exists()) == (2, True, True, False), err
