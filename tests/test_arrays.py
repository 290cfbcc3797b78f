import numpy as np
import pytest

from bnnconv.runtime.arrays import as_batch, as_batches

IMAGES = np.random.default_rng(0).normal(size=(5, 6, 7, 3)).astype(np.float32)
SHAPE = (None, 6, 7, 3)


def with_value(value, sample):
    images = IMAGES.astype(np.float64)
    images[sample, 1, 2, 0] = value
    return images


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (IMAGES.astype(np.float64), IMAGES),
        (IMAGES.astype(">f4"), IMAGES),
        (IMAGES.tolist(), IMAGES),
        (list(IMAGES), IMAGES),
        (np.asfortranarray(IMAGES), IMAGES),
        (IMAGES[::-2], IMAGES[::-2]),
        (IMAGES[0], IMAGES[:1]),
    ],
)
@pytest.mark.parametrize("shape", [SHAPE, (1, 6, 7, 3), (None, None, None, 3)])
def test_floats_become_a_contiguous_float32_batch(data, expected, shape):
    batch = as_batch(data, shape, "x")
    np.testing.assert_array_equal(batch, expected, strict=True)
    assert batch.flags.c_contiguous


def test_integers_keep_their_type():
    assert as_batch(np.ones((6, 7, 3), np.uint8), SHAPE, "x").dtype == np.uint8


@pytest.mark.parametrize(("given", "samples"), [((6, 7), 1), ((6, 7, 1), 1), ((4, 6, 7), 4), ((6, 6, 7), 6)])
def test_greyscale_needs_no_channel_axis(given, samples):
    assert as_batch(np.zeros(given), (None, 6, 7, 1), "x").shape == (samples, 6, 7, 1)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.moveaxis(IMAGES, -1, 1), r"channels first.*moveaxis\(data, 1, -1\)"),
        (np.moveaxis(IMAGES[0], -1, 0), r"channels first.*moveaxis\(data, 0, -1\)"),
        (IMAGES[:, :5], r"shape \(5, 5, 7, 3\), but the model takes \(samples, 6, 7, 3\)$"),
        (IMAGES[..., 0], "but the model takes"),
        (3.0, "but the model takes"),
        (with_value(np.nan, 3), "NaN in sample 3"),
        (with_value(-np.inf, 2), "infinity.* in sample 2"),
        (with_value(1e300, 4), "too large for float32, in sample 4"),
        (IMAGES[:0], "no samples"),
        ([], "no samples"),
        ([IMAGES[0], IMAGES[1, :3]], "ragged"),
        ("images.npy", "not a str"),
        (None, "not a NoneType"),
        (IMAGES.astype(complex), "complex128"),
    ],
)
def test_wrong_data_is_named(data, cause):
    with pytest.raises(ValueError, match=f"^the frames .*{cause}"):
        as_batch(data, SHAPE, "the frames")


INPUTS = [("image", SHAPE), ("size", (None, 2))]
SIZES = np.ones((5, 2), np.float32)


@pytest.mark.parametrize("data", [[IMAGES, SIZES], (IMAGES, SIZES.tolist()), {"size": SIZES, "image": IMAGES}])
def test_several_inputs_are_a_list_or_a_dict(data):
    images, sizes = as_batches(data, INPUTS, "x")
    np.testing.assert_array_equal(images, IMAGES)
    np.testing.assert_array_equal(sizes, SIZES)


@pytest.mark.parametrize("data", [IMAGES, [IMAGES], list(IMAGES), {"image": IMAGES}])
def test_one_input_may_be_wrapped(data):
    np.testing.assert_array_equal(as_batches(data, INPUTS[:1], "x"), [IMAGES])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (IMAGES, "list of 2 arrays"),
        ({"image": IMAGES}, r"keys \['image'\]"),
        ([IMAGES, SIZES[:3]], r"\[5, 3\] samples"),
        ([SIZES, IMAGES], "x for 'image' has shape"),
    ],
)
def test_inputs_that_disagree_are_named(data, cause):
    with pytest.raises(ValueError, match=cause):
        as_batches(data, INPUTS, "x")
