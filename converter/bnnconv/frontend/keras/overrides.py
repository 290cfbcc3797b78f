"""Changes to a user's layers that last only while we run them."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from bnnconv.frontend.keras import keras, tf

Hook = Callable[[Any, Any, Any], Any]  # takes a layer, its first argument and its result, and returns the result


@contextlib.contextmanager
def for_inference(layers: Sequence[Any], after_call: Hook) -> Iterator[None]:
    """Have the layers compute in float32, in a way that TensorFlow's converter takes, and call the hook."""
    with contextlib.ExitStack() as changes:
        if larq := sys.modules.get("larq"):
            # A Larq layer that raises leaves this scope on, and from then on every model would save only its signs.
            scope = larq.context.quantized_scope(larq.context.should_quantize())
            scope.__enter__()
            changes.callback(scope.__exit__, None, None, None)
        for layer in layers:
            for name, value in _changes(layer, after_call).items():
                attributes = vars(layer)  # not setattr, which would have Keras track the value
                if name in attributes:
                    changes.callback(attributes.__setitem__, name, attributes[name])
                else:
                    changes.callback(attributes.pop, name)
                attributes[name] = value
        yield


def _changes(layer: Any, after_call: Hook) -> dict[str, Any]:
    call = layer.call

    @functools.wraps(call)
    def hooked(*arguments: Any, **options: Any) -> Any:
        run = call
        if tf.executing_eagerly():
            # A quantiser's custom gradient refuses a mixed-precision variable that is no longer cast.
            arguments = tuple(tf.convert_to_tensor(x) if isinstance(x, tf.Variable) else x for x in arguments)
            if getattr(layer, "data_format", None) == "channels_first":  # on most CPUs only XLA has such kernels
                run = tf.function(call, jit_compile=True)
        return after_call(layer, arguments[0] if arguments else None, run(*arguments, **options))

    changes: dict[str, Any] = {"call": hooked}
    policy = layer.dtype_policy
    if policy.compute_dtype in ("float16", "bfloat16") and policy.variable_dtype == "float32":
        changes["_dtype_policy"] = type(policy)("float32")
        if isinstance(layer, keras.layers.Layer):
            changes["_compute_dtype_object"] = tf.float32
    if getattr(layer, "groups", 1) > 1 and hasattr(layer, "_jit_compiled_convolution_op"):
        changes["_jit_compiled_convolution_op"] = layer.convolution_op
    if getattr(layer, "_could_use_gpu_kernel", False):  # would hide the loop in a function of its own
        changes["_could_use_gpu_kernel"] = False
    if "flip_ratio" in vars(layer):  # a metric of Larq's, which counts even at inference
        changes |= {"flip_ratio": lambda x: x, "add_metric": lambda *_, **__: None}
    return changes
