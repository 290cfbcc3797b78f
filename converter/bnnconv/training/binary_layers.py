"""Asks the converter which calls of a Keras model it makes binary."""

from __future__ import annotations

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from bnnconv import frontend, pipeline
from bnnconv.analysis.bconv import gives_raw_sums, weights_per_output
from bnnconv.analysis.layout import SELECTIONS
from bnnconv.errors import ConversionError
from bnnconv.frontend.keras import keras, tf
from bnnconv.frontend.layer_names import WEIGHTED
from bnnconv.graph import Op, Tensor
from bnnconv.spec import ops
from bnnconv.training.network import Call, Network, Value, copy_layer


@dataclass(frozen=True)
class BinaryLayer:
    terms: int  # in one sum
    is_bare: bool = False  # it is the user's own layer, and gives its sums as they are


def open_up(model: keras.Model) -> tuple[Network, dict[Call, BinaryLayer]]:
    """The network of `model`, with its blocks opened as far as they hide binary layers, and those layers."""
    blocks: set[keras.layers.Layer] = set()
    while True:
        network = Network(model, blocks)
        # A strategy's scope is its thread's. Variables made in one could not be frozen into a file.
        with ThreadPoolExecutor(1) as thread:
            binary, hidden = thread.submit(_recognize, network, model.distribute_strategy).result()
        if blocks.issuperset(hidden):
            break
        blocks.update(hidden)
    for layer, cause in hidden.items():
        warnings.warn(f"the sums inside {layer.name} cannot be reached, and stay as they are: {cause}", stacklevel=3)
    return network, binary


def is_stock(layer: keras.layers.Layer) -> bool:
    """Whether it computes what its class does in Keras or Larq, with no code of the user's."""
    is_theirs: bool = type(layer).call.__module__.startswith(("tf_keras.", "larq."))
    return is_theirs and not isinstance(layer, keras.layers.Lambda | keras.layers.Wrapper)


def _recognize(network: Network, strategy: object) -> tuple[dict[Call, BinaryLayer], dict[keras.layers.Layer, str]]:
    """The calls whose output is their binary sums, and the layers that may hold other sums, each with a cause."""
    calls, hidden = network.calls(), {}
    has_other_floats = any(call.layer.variable_dtype in ("float16", "bfloat16", "float64") for call in calls)
    must_copy = has_other_floats or strategy is not tf.distribute.get_strategy()
    if not calls:
        return {}, {}
    try:
        converted = _Converted(calls, must_copy)
    except ConversionError:  # such as by a layer that serves only training, and is to be cut off before converting
        refused = [call for call in calls if not _converts(call, must_copy)]
        hidden = {call.layer: "TensorFlow cannot convert it" for call in refused if _may_be_binary(call.layer)}
        if len(refused) == len(calls):
            return {}, hidden
        converted = _Converted([call for call in calls if call not in refused], must_copy)
    binary = {}
    for call in calls:
        kept = converted.merged.get(call, call)
        if not converted.holds_binary_layer(kept):
            continue
        if found := converted.as_binary_layer(kept):
            binary[call] = found
        else:
            hidden[call.layer] = "its output is more than those sums, so make the binary part a layer of its own"
    return binary, hidden


def _converts(call: Call, must_copy: bool) -> bool:
    try:
        _Converted([call], must_copy)
    except ConversionError:
        return False
    return True


def _may_be_binary(layer: keras.layers.Layer) -> bool:
    parts = [layer, *_inner_layers(layer)]
    return any(part.weights and (hasattr(part, "input_quantizer") or not is_stock(part)) for part in parts)


class _Converted:
    """Some calls, as the converter leaves them once it has found the binary layers."""

    def __init__(self, calls: list[Call], must_copy: bool) -> None:
        # The converter reports by name, and a name may stand for several layers, or a layer for several calls.
        self._twins = {call: _twin(call.layer, f"bnnconv_call_{i}", must_copy) for i, call in enumerate(calls)}
        read = dict.fromkeys(value for call in calls for value in call.inputs)
        inputs = [value for value in read if value.call not in self._twins]
        outputs = [value for call in calls for value in call.outputs if value not in read or not is_stock(call.layer)]
        source = frontend.import_model(self._model(inputs, outputs, must_copy))
        reports = pipeline.recognize(source)
        self._binary = {layer.name for layer in reports if layer.is_binary}
        # TensorFlow merges the calls of a shared layer that are equal at inference, such as after two dropouts.
        reported = {layer.name for layer in reports}
        kept = {call.layer: call for call, twin in self._twins.items() if twin.name in reported}
        self.merged = {
            c: kept[c.layer] for c, twin in self._twins.items() if c.layer in kept and twin.name not in reported
        }
        self._outputs = dict(zip(outputs, source.model.main.outputs, strict=True))
        self._convolutions = [op for op in source.model.main.ops() if op.kind in ops.CONVOLUTIONS]

    def _model(self, inputs: list[Value], outputs: list[Value], must_copy: bool) -> keras.Model:
        tensors = {
            value: keras.Input(type_spec=tf.TensorSpec(value.shape, value.dtype), name=f"bnnconv_input_{i}")
            for i, value in enumerate(inputs)
        }
        for call, twin in self._twins.items():
            tensors.update(zip(call.outputs, call.apply(tensors, twin), strict=True))
            if must_copy and twin.weights:
                twin.set_weights(call.layer.get_weights())
        return keras.Model([tensors[value] for value in inputs], [tensors[value] for value in outputs], name="bnnconv")

    def holds_binary_layer(self, call: Call) -> bool:
        twin = self._twins.get(call)
        return twin is not None and any(part.name in self._binary for part in (twin, *_inner_layers(twin)))

    def as_binary_layer(self, call: Call) -> BinaryLayer | None:
        """None unless the call is one binary layer, whose output is a function of its sums alone."""
        twin = self._twins[call]
        name = (twin.layer if isinstance(twin, keras.layers.TimeDistributed) else twin).name
        own = [op for op in self._convolutions if op.layer == name]
        if not own or len(call.outputs) != 1:
            return None
        terms = max(map(weights_per_output, own))
        if is_stock(twin):
            return BinaryLayer(terms)
        last, between = _ops_back_to_weights(self._outputs[call.outputs[0]])
        if not all(op in own for op in last) or (len(last) < len(own) and name == twin.name):
            return None
        only_moved = all(op.kind in (*SELECTIONS, "CONCATENATION") for op in between)
        return BinaryLayer(terms, only_moved and all(map(gives_raw_sums, last)))


def _ops_back_to_weights(output: Tensor) -> tuple[set[Op | None], set[Op]]:
    """The last ops with weights on each path to `output`, with None for an input, and the ops after them."""
    last: set[Op | None] = set()
    between: set[Op] = set()
    tensors = [output]
    while tensors:
        op = tensors.pop().producer
        if op is None or op.kind in (*WEIGHTED, *ops.CONVOLUTIONS):
            last.add(op)
        elif op not in between and op.kind != "SHAPE":
            between.add(op)
            tensors += [x for x in op.inputs if x and x.data is None]
    return last, {op for op in between if op.output.dtype == np.float32}


def _twin(layer: keras.layers.Layer, name: str, must_copy: bool) -> keras.layers.Layer:
    """`layer` under another name. It shares the weights, which needs no `get_config`, or has plain float32 ones."""
    original = copy_layer(layer) if must_copy else layer
    twin = object.__new__(type(layer))
    vars(twin).update(vars(original), _name=name, _inbound_nodes_value=[], _outbound_nodes_value=[])
    for part in (twin, *(_inner_layers(twin) if layer.weights else ())) if must_copy else ():
        part._set_dtype_policy("float32")
    return twin


def _inner_layers(layer: keras.layers.Layer) -> list[keras.layers.Layer]:
    return [part for part in layer.submodules if isinstance(part, keras.layers.Layer)]
