import numpy as np
import pytest

from jiqa.support.weights.convert import convert

KERNEL = ("params", "ours", "kernel")


def converted(tensor, shape, **options):
    return convert([("theirs.weight", tensor)], {"theirs": ("ours",)}, {KERNEL: shape}, **options)


@pytest.mark.parametrize("stored", [(5, 12), (5, 3, 2, 2), (1, 1, 5, 12)], ids=["pytorch", "timm", "old caffe"])
def test_a_dense_layer_is_transposed_however_it_was_stored(stored):
    weight = np.arange(60, dtype=np.float16).reshape(5, 12)
    values, problems = converted(weight.reshape(stored), (12, 5))
    np.testing.assert_array_equal(values[KERNEL], np.float32(weight.T), strict=True)
    assert not problems


def test_a_convolution_keeps_its_rows_and_columns_apart():
    weight = np.arange(120.0).reshape(5, 4, 3, 2)
    np.testing.assert_array_equal(converted(weight, (3, 2, 4, 5)).values[KERNEL], np.einsum("oihw->hwio", weight))


def test_a_tensor_of_the_right_size_and_another_shape_is_refused_unless_its_layer_may_differ():
    assert converted(np.zeros((12, 5)), (12, 5)) == ({}, ["theirs.weight has shape (12, 5), and not (5, 12)"])
    assert converted(np.zeros((12, 5)), (12, 5), any_width=["ours"]) == ({}, [])
