"""A bare sign gives 0 at 0. It is binary where that can only be an accident, and elsewhere stays exact."""

import numpy as np
import pytest

from onnx_models.networks import Net, converted, noise

SAME = {"pads": [1] * 4}


def real(n, offset=True):
    return n.Conv(n.x, n.real(4, 3, 3, 3), *[n.real(4)] * offset, **SAME)


def sums(n, channels=4, size=3, **window):
    """Raw sums of `channels * size * size` signs."""
    return n.Conv(
        n.step(n.Conv(n.x, n.real(channels, 3, 1, 1), n.real(channels))), n.signs(4, channels, size, size), **window
    )


def by_channel(*values):
    return np.reshape(values, (4, 1, 1)).astype(np.float32)


ACCIDENTAL = {
    "a real layer with an offset": real,
    "a batch norm": lambda n: n.norm(real(n, offset=False), 4),
    "a batch norm after a ReLU": lambda n: n.norm(n.Relu(real(n)), 4),
    "a learnt shift after a ReLU": lambda n: n.Add(n.Relu(real(n)), n.real(4, 1, 1)),
    "a PReLU": lambda n: n.PRelu(real(n), n.real(4, 1, 1)),
    "a hard tanh": lambda n: n.Clip(real(n), -1.0, 1.0),
    "a padded pool": lambda n: n.MaxPool(real(n), kernel_shape=[3, 3], **SAME),
    "no offset, but no zeros to see": lambda n: n.Conv(real(n), n.real(4, 4, 3, 3), **SAME),
    "a channel whose scale alone is 0": lambda n: n.Add(n.Mul(real(n), by_channel(1, 0, 1, 1)), n.real(4, 1, 1)),
    "odd sums": lambda n: sums(n, 3),
    "even sums and a half": lambda n: n.Add(sums(n), 0.5),
    "even sums and one": lambda n: n.Add(sums(n, **SAME), 1.0),
    "sums that fall short": lambda n: n.Add(sums(n, size=1), 6.0),
    "normalised sums": lambda n: n.norm(sums(n), 4, 6),
    "a residual trunk": lambda n: n.Add(
        n.norm(sums(n, **SAME), 4, 6), n.Clip(n.norm(sums(n, **SAME), 4, 6), -1.0, 1.0)
    ),
}
STRUCTURAL = {
    "the input": (lambda n: n.Concat(n.x, n.Slice(n.x, [0], [1], [1]), axis=1), "the model's input"),
    "the centred input": (lambda n: n.Sub(n.Concat(n.x, n.Slice(n.x, [0], [1], [1]), axis=1), 0.5), "input"),
    "padding": (lambda n: n.Pad(real(n), [0, 0, 1, 1] * 2), "padding is 0"),
    "padded channels": (lambda n: n.Pad(n.Slice(real(n), [0], [3], [1]), [0, 1, 0, 0, 0, 0, 0, 0]), "padding is 0"),
    "a ReLU and a negative scale": (lambda n: n.Mul(n.Relu(real(n)), n.real(8, 8)), "a ReLU"),
    "a pooled ReLU": (lambda n: n.AveragePool(n.Relu(n.norm(real(n), 4)), kernel_shape=[2, 2]), "a ReLU"),
    "two ReLUs": (lambda n: n.Sub(n.Relu(real(n)), n.Relu(real(n))), "a ReLU"),
    "a gated ReLU": (lambda n: n.Mul(n.Relu(real(n)), n.Sigmoid(real(n))), "a ReLU"),
    "a PReLU with a slope of 0": (lambda n: n.PRelu(real(n), by_channel(0.1, 0, 0.2, 0.3)), "a ReLU"),
    "a rounding": (lambda n: n.Round(real(n)), "a rounding"),
    "two hard tanhs": (lambda n: n.Add(*(n.Clip(n.Mul(real(n), 4.0), -1.0, 1.0) for _ in range(2))), "cancel"),
    "a dead channel": (lambda n: n.Mul(real(n), by_channel(1, 0, 1, 1)), "scale and offset are both 0"),
    "a dead channel of sums": (lambda n: n.Mul(sums(n, 3), by_channel(1, 0, 1, 1)), "scale and offset are both 0"),
    "black pixels": (lambda n: real(n, offset=False), "black pixels"),
    "black pixels, two layers on": (
        lambda n: n.Conv(n.Tanh(real(n, offset=False)), n.real(4, 4, 1, 1)),
        "black pixels",
    ),
    "a flat image less its maximum": (lambda n: n.Sub(y := real(n), n.GlobalMaxPool(y)), "cancel"),
    "even sums": (sums, "the sums of layer"),
    "odd sums that padding makes even": (lambda n: sums(n, 3, **SAME), "the sums of layer"),
    "odd sums and one": (lambda n: n.Mul(n.Add(sums(n, 3), by_channel(0, 0, 1, 0)), 0.3), "the sums of layer"),
    "a norm whose mean is a sum": (
        lambda n: n.BatchNormalization(sums(n), n.real(4), np.zeros(4), [6.0, -2, 10, 0.5], np.abs(n.real(4))),
        "the sums of layer",
    ),
    "weights of a few bits": (
        lambda n: n.Conv(n.step(real(n)), 0.25 * n.rng.integers(-7, 8, (4, 4, 3, 3)), [0.5, 0.3, 0.3, 0.3], **SAME),
        "the sums of layer",
    ),
    "two odd sums": (lambda n: n.Add(sums(n, 3), sums(n, 3)), "cancel"),
    "averaged signs": (lambda n: n.AveragePool(n.step(real(n)), kernel_shape=[2, 2]), "cancel"),
}


def last_layer(make_input, weights=lambda n: n.signs(5, 4, 3, 3), format_version=None):
    """The samples are noise, a black image, and one of few values."""
    n, x = Net(3, 3, 8, 8), noise(3, 3, 8, 8)
    x[1], x[2] = 0, np.rint(2 * x[2]) / 2
    model = n.model(n.Conv(n.Sign(make_input(n)), weights(n), name="last"))
    return next(layer for layer in converted(model, x, format_version=format_version).layers if layer.name == "last")


@pytest.mark.parametrize("case", ACCIDENTAL)
def test_a_zero_by_accident(case):
    assert last_layer(ACCIDENTAL[case]).reason is None


@pytest.mark.parametrize("case", STRUCTURAL)
@pytest.mark.parametrize("format_version", [1, None])
def test_a_zero_by_design(case, format_version):
    make_input, cause = STRUCTURAL[case]
    layer = last_layer(make_input, format_version=format_version)
    assert layer.surprising if format_version else layer.input_levels == 3
    assert cause in layer.reason
    assert "where(x >= 0, 1.0, -1.0)" in layer.reason


def test_the_sign_of_a_relu_is_a_step_from_0_to_1():
    assert last_layer(lambda n: n.Relu(real(n))).reason is None


def test_a_weight_of_zero():
    def weights(n):
        latent = n.real(5, 4, 3, 3)
        latent[2, 1, 0, 0] = 0
        return n.Sign(latent)

    reason = last_layer(real, weights).reason
    assert "1 of its weights is exactly 0" in reason
    assert "where(w >= 0, 1.0, -1.0)" in reason
