from dataclasses import replace

import numpy as np
import onnxruntime
import pytest

import jiqa
from jiqa.datasets.dataset import LabelScale
from jiqa.images.policy import CropPolicy
from jiqa.methods.bspiqa import ScenePairs
from jiqa.methods.diqam import PatchRegression
from jiqa.methods.pqr import Probabilistic
from jiqa.methods.rankiqa import Regression
from jiqa.methods.rrlriqa import Listwise
from jiqa.scoring.saved_model import save_model
from tests.samples import photo, random_model

GRID, RESIZED = CropPolicy(placement="grid"), CropPolicy(placement="whole", size=(48, 48))
slow = pytest.mark.slow
MODELS = [
    pytest.param(Regression(), "shallow", 48, CropPolicy(5), id="rankiqa"),
    pytest.param(Regression(), "shallow", 48, CropPolicy(5, best=0.5), id="best"),
    pytest.param(PatchRegression(full_reference=True, small=True), "diqam", 32, GRID, id="wadiqam"),
    pytest.param(PatchRegression(small=True), "diqam", 32, CropPolicy(placement="grid", best=0.3), id="best weighted"),
    pytest.param(ScenePairs(size=(48, 48)), "shallow", 48, RESIZED, id="bspiqa"),
    pytest.param(Probabilistic(output_std=0.3), "shallow", 48, CropPolicy(placement="grid", stride=20), id="pqr"),
    pytest.param(Regression(), "shallow", 48, CropPolicy(4, "tiles", overview=0.3), id="tiles"),
    pytest.param(Regression(), "dinov2_small", 56, CropPolicy(4, "tiles", overview=0.3), id="dinov2", marks=slow),
    pytest.param(Listwise(), "resnet50", 64, CropPolicy(3), id="rrlriqa resnet50", marks=slow),
    pytest.param(Regression(), "vgg16", 64, CropPolicy(2), id="rankiqa vgg16", marks=slow),
    pytest.param(Probabilistic(), "alexnet", 67, GRID, id="pqr alexnet", marks=slow),
    pytest.param(Probabilistic(output_std=0.3), "s_cnn", 64, GRID, id="pqr s_cnn", marks=slow),
    pytest.param(ScenePairs(size=(48, 48)), "resnet18", 32, RESIZED, id="bspiqa resnet18", marks=slow),
]


def write_model(folder, method, name, crop, policy):
    """Random weights, on a scale that spreads a few photographs' scores over 20 points."""
    model = random_model(method, name, crop, policy)

    def save(scale):
        save_model(replace(model, scale=scale), folder)
        return jiqa.load(folder)

    raw = save(LabelScale(0.0, 100.0))([photo(70, 90, n) for n in range(3)], photo(70, 90, 9))
    return save(LabelScale(float(raw.mean() - 2.5 * np.ptp(raw)), float(raw.mean() + 2.5 * np.ptp(raw))))


@pytest.mark.parametrize(("method", "name", "crop", "policy"), MODELS)
def test_onnx_runtime_gives_our_scores_at_any_batch_and_size(method, name, crop, policy, tmp_path, jiqa_cli):
    scorer = write_model(tmp_path, method, name, crop, policy)
    status, _, err = jiqa_cli("export", "--model", tmp_path, "--out", tmp_path / "model.onnx")
    assert status == 0, err
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")

    def run(count, height, width):
        pictures = [np.stack([photo(height, width, first + n) for n in range(count)]) for first in (0, 9)]
        given = dict(zip((value.name for value in session.get_inputs()), pictures, strict=False))
        return session.run(["scores"], given)[0], scorer(*pictures)

    for shape in ((1, crop, crop), (3, 70, 90), (3, 131, 67)):
        np.testing.assert_allclose(*run(*shape), rtol=0, atol=0.01)
    if policy.placement == "tiles":
        np.testing.assert_allclose(*run(2, 13, 60), rtol=0, atol=0.01)
        return
    with pytest.raises(Exception, match=f"must_be_at_least_{crop}x{crop}"):
        run(1, crop - 1, 90)


def test_a_size_fixes_the_input(model, tmp_path, jiqa_cli):
    assert jiqa_cli("export", "--model", model, "--out", tmp_path / "fixed.onnx", "--size", "64x80")[0] == 0
    session = onnxruntime.InferenceSession(tmp_path / "fixed.onnx")
    assert session.get_inputs()[0].shape == ["batch", 64, 80, 3]
    assert session.run(None, {"images": photo()[None]})[0][0] == pytest.approx(jiqa.load(model)(photo()), abs=0.01)
    assert "smaller than the 48x48" in jiqa_cli("export", "--model", model, "--out", tmp_path / "x", "--size", "9x9")[2]


def test_a_model_that_cannot_be_exported_says_why(tmp_path, jiqa_cli):
    status, _, err = jiqa_cli("export", "--model", "vsi", "--out", tmp_path / "vsi.onnx")
    assert (status, "it is a classical metric" in err, list(tmp_path.iterdir())) == (2, True, [])
