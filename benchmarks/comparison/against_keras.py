"""Compares a file with Keras itself, where `verify` trusts TensorFlow's float conversion of the model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bnnconv._keras import tf
from bnnconv.bits import Array
from bnnconv.verification.measures import Difference, sign_difference, value_difference
from bnnconv.verification.taps import Taps

_TIE = 1e-4  # of the RMS: how near to 0 a value must be for rounding to decide its sign


def check_against_keras(model: Any, content: bytes, x: Array, exactly: bool) -> str | None:
    """Return the first fault. Each binary Larq layer compares its signs with the file's, and goes on from the file's."""
    taps, (output,) = Taps(content).run([x])
    signs = {tap.layer: tap.values for tap in taps if tap.is_binary}
    layers = [layer for layer in model.submodules if layer.name in signs and hasattr(layer, "input_quantizer")]
    quantizers = {layer: layer.input_quantizer for layer in layers if layer.input_quantizer}
    differences: dict[str, Difference] = {}

    def following(name: str, quantizer: Any) -> Callable[[Any], Any]:
        def quantize(tensor: Any) -> Any:
            values, ours = tensor.numpy(), signs[name].reshape(tensor.shape)
            slack = _TIE * np.sqrt(np.square(values).mean())
            negative = [quantizer(values + np.float32(shift)).numpy() < 0 for shift in (-slack, slack)]
            differences[f"the input of {name!r}"] = sign_difference(negative, ours)
            return tf.where(ours, -1.0, 1.0)

        return quantize

    try:
        for layer, quantizer in quantizers.items():
            vars(layer)["input_quantizer"] = following(layer.name, quantizer)
        differences["the output"] = value_difference([model(x, training=False).numpy()], output)
    finally:
        for layer, quantizer in quantizers.items():
            vars(layer)["input_quantizer"] = quantizer
    faults = (
        f"it differs from Keras at {point}: {difference}"
        for point, difference in differences.items()
        if not (difference.is_exact if exactly else difference.is_close)
    )
    return next(faults, None)
