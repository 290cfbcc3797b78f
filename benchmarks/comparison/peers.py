"""The files that we compete with: LCE's, and an ordinary network of the same shape for XNNPACK."""

from typing import Any

import larq_compute_engine as lce

from bnnconv.frontend.keras import keras, tf
from bnnconv.spec.bits import Array


def lce_file(model: Any) -> bytes:
    return bytes(lce.convert_keras_model(model))


def builtin_file(model: Any, calibration_data: Array | None = None) -> bytes:
    """TensorFlow's conversion of the model without its signs, in float or, given data, in int8.

    XNNPACK has no sign and cannot pad with ones, so leaving both out is its best case.
    """
    twin = keras.models.clone_model(model, clone_function=_without_sign)
    for layer in twin.layers:
        if hasattr(layer, "input_quantizer"):
            layer.set_weights(model.get_layer(layer.name).get_weights())
    batch, *sample = model.input_shape
    size = batch or 1
    function = tf.function(twin, autograph=False).get_concrete_function(tf.TensorSpec([size, *sample]))
    converter = tf.lite.TFLiteConverter.from_concrete_functions([function])
    if calibration_data is not None:
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
        converter.representative_dataset = lambda: [[calibration_data[:size]]]  # the ranges do not change the speed
    return bytes(converter.convert())


def _without_sign(layer: Any) -> Any:
    if not hasattr(layer, "input_quantizer"):
        return layer
    config = layer.get_config() | {"input_quantizer": None}
    return type(layer).from_config(config | ({"pad_values": 0.0} if "pad_values" in config else {}))
