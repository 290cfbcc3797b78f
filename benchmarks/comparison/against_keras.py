"""Compares a file with Keras directly, with none of the front end's graph that `verify` goes through."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bnnconv.frontend.keras import tf
from bnnconv.spec.bits import Array
from bnnconv.verification.measures import Difference, decoded, level_difference, sign_difference, value_difference
from bnnconv.verification.taps import Taps

_TIE = 1e-4  # of the RMS: how near to a step a value must be for rounding to decide its side


def check_against_keras(model: Any, content: bytes, x: Array, exactly: bool) -> str | None:
    """Return the first fault. Each Larq layer compares its quantised input with the file's, and goes on from that."""
    taps, (output,) = Taps(content).run([x])
    inputs = {tap.layer: tap.values for tap in taps if not tap.is_int8}
    layers = [layer for layer in model.submodules if layer.name in inputs and hasattr(layer, "input_quantizer")]
    quantizers = {layer: layer.input_quantizer for layer in layers if layer.input_quantizer}
    differences: dict[str, Difference] = {}

    def following(name: str, quantizer: Any) -> Callable[[Any], Any]:
        def quantize(tensor: Any) -> Any:
            point, ours = f"the input of {name!r}", inputs[name]
            if ours.size != np.prod(tensor.shape):  # the file has padded it
                return quantizer(tensor)
            ours, slack = ours.reshape(tensor.shape), _TIE * np.sqrt(np.square(tensor).mean())
            streams = [quantizer(tensor + shift).numpy() for shift in (0, -slack, slack)]
            low, high = streams[0].min(), streams[0].max()
            if ours.dtype.kind == "i":  # planes
                ours = decoded(ours, streams[0])
                differences[point] = level_difference(streams, ours)
                return tf.constant(ours)
            if ours.dtype != bool:
                ours = ours * (high / ours.max())  # TensorFlow moves a quantiser's last factor into the weights
                differences[point] = value_difference(streams, ours)
                return tf.constant(ours)
            differences[point] = sign_difference([stream < (low + high) / 2 for stream in streams], ours)
            return tf.where(ours, low, high)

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
