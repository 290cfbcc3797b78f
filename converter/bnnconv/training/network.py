"""A Keras model as a flat graph of layer calls, which can be edited, run and built into a new model."""

from __future__ import annotations

import copy
import inspect
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from bnnconv.frontend.keras import keras, tf

_Node = TypeVar("_Node")


@dataclass(eq=False)
class Value:
    """A tensor. An input of the model has no `call`."""

    shape: tf.TensorShape
    dtype: tf.DType
    call: Call | None = None

    def through(self, layer: keras.layers.Layer, *others: Value) -> Value:
        """The output of a layer that keeps this value's shape. It reads this value, or a list of it and `others`."""
        output = Value(self.shape, self.dtype)
        output.call = Call(layer, ([self, *others] if others else self,), {}, [output])
        return output

    def take_over(self, other: Value) -> None:
        """Become the output of the call that made `other`, which must have no readers."""
        self.call = other.call
        if self.call:
            self.call.outputs = [self if output is other else output for output in self.call.outputs]


@dataclass(eq=False)
class Call:
    """One use of a layer. Its arguments hold a `Value` wherever Keras had a tensor."""

    layer: keras.layers.Layer
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    outputs: list[Value] = field(default_factory=list)

    @property
    def inputs(self) -> list[Value]:
        return [item for item in tf.nest.flatten((self.args, self.kwargs)) if isinstance(item, Value)]

    def arguments(self, tensors: dict[Value, Any]) -> Any:
        """`args` and `kwargs`, with each input replaced by its tensor."""
        return tf.nest.map_structure(
            lambda item: tensors[item] if isinstance(item, Value) else item, (self.args, self.kwargs)
        )

    def apply(self, tensors: dict[Value, Any], layer: keras.layers.Layer | None = None) -> list[Any]:
        """Call the layer, or its stand-in, on the tensors given for its inputs."""
        args, kwargs = self.arguments(tensors)
        return list(tf.nest.flatten((layer or self.layer)(*args, **kwargs)))


class Network:
    """The calls of a model, with nested models and `blocks` opened up. It shares the model's layers."""

    def __init__(self, model: keras.Model, blocks: Collection[keras.layers.Layer] = ()) -> None:
        if not isinstance(model, keras.Model):
            raise TypeError(
                f"expected a Keras 2 model, not {type(model).__module__}.{type(model).__name__}; "
                "Larq needs TF_USE_LEGACY_KERAS=1 to be set before TensorFlow is imported"
            )
        self.name = model.name
        self._input_layout, self._output_layout = _symbolic_ends(model)
        inputs, outputs = tf.nest.flatten(self._input_layout), tf.nest.flatten(self._output_layout)
        self.input_names = [tensor.node.layer.name for tensor in inputs]
        self._output_names = model.output_names or [tensor.node.layer.name for tensor in outputs]
        self.inputs = [Value(tensor.shape, tensor.dtype) for tensor in inputs]
        self.outputs = _inline(inputs, outputs, self.inputs, None, blocks)

    def calls(self) -> list[Call]:
        """The calls that the outputs need, each after those that feed it."""
        return _post_order(_producers(self.outputs), lambda call: _producers(call.inputs))

    def readers(self) -> defaultdict[Value, list[Call | None]]:
        """The calls that read each value. `None` stands for the model's caller."""
        readers: defaultdict[Value, list[Call | None]] = defaultdict(list)
        for call in self.calls():
            for value in call.inputs:
                readers[value].append(call)
        for value in self.outputs:
            readers[value].append(None)
        return readers

    def replace(self, value: Value, make: Callable[[Value], Value]) -> None:
        """Give the readers of `value` the result of `make(value)` instead."""
        original = Value(value.shape, value.dtype)
        original.take_over(value)
        self.inputs = [original if given is value else given for given in self.inputs]
        value.take_over(make(original))

    def insert_after(self, value: Value, layer: keras.layers.Layer) -> None:
        self.replace(value, lambda original: original.through(layer))

    def run(self, batch: Sequence[Any]) -> Iterator[tuple[Value, tf.Tensor]]:
        """Yield every value in turn for one batch, holding each only until its last reader has run."""
        calls = self.calls()
        last_reader = {value: call for call in calls for value in call.inputs}
        tensors = {value: tf.cast(data, value.dtype) for value, data in zip(self.inputs, batch, strict=True)}
        yield from tensors.items()
        for call in calls:
            for value, tensor in zip(call.outputs, call.apply(tensors), strict=True):
                tensors[value] = tensor
                yield value, tensor
            for value in set(call.inputs):
                if last_reader[value] is call:
                    del tensors[value]

    def build(self, *, share_layers: bool = False) -> keras.Model:
        """A functional model with the first one's inputs and outputs, on copies of the layers by default."""
        calls = self.calls()
        names = self.layer_names()
        layers = {layer: layer if share_layers else copy_layer(layer) for layer in names}
        for layer, name in names.items():
            layers[layer]._name = name
        tensors = {
            value: keras.Input(batch_shape=value.shape, dtype=value.dtype, name=name)
            for value, name in zip(self.inputs, self.input_names, strict=True)
        }
        for call in calls:
            tensors.update(zip(call.outputs, call.apply(tensors, layers[call.layer]), strict=True))
        for layer, twin in layers.items():
            if twin is not layer and layer.weights:
                twin.set_weights(layer.get_weights())
        inputs = tf.nest.pack_sequence_as(self._input_layout, [tensors[value] for value in self.inputs])
        outputs = tf.nest.pack_sequence_as(self._output_layout, [tensors[value] for value in self.outputs])
        return keras.Model(inputs, outputs, name=self.name)

    def layer_names(self) -> dict[keras.layers.Layer, str]:
        """Nested models may repeat names. Keras names an output after its layer, so those layers choose first."""
        wishes = [(v.call.layer, name) for v, name in zip(self.outputs, self._output_names, strict=True) if v.call]
        names: dict[keras.layers.Layer, str] = {}
        taken = set(self.input_names)
        for layer, wish in wishes + [(call.layer, call.layer.name) for call in self.calls()]:
            if layer not in names:
                name, suffix = wish, 1
                while name in taken:
                    name, suffix = f"{wish}_{suffix}", suffix + 1
                names[layer] = name
                taken.add(name)
        return names


def copy_layer(layer: keras.layers.Layer, **changes: Any) -> keras.layers.Layer:
    """A copy of `layer` that belongs to no model. Its weights, if it has any, are yet to be made."""
    if not layer.weights:
        # Rebuilding these from their configuration would mean unpickling a Lambda's code.
        twin = copy.copy(layer)
        twin._inbound_nodes, twin._outbound_nodes = [], []
        return twin
    config = layer.get_config()
    for key in config:
        # The user's own functions cannot be looked up by name, so they are passed as they are.
        part = getattr(layer, key, None)
        if key.endswith(("quantizer", "activation", "constraint", "regularizer")) and callable(part):
            config[key] = copy_layer(part) if isinstance(part, keras.layers.Layer) else part
        elif key.endswith("initializer") and callable(part) and not type(part).__module__.startswith("tf_keras"):
            config[key] = part
    with keras.utils.custom_object_scope({type(part).__name__: type(part) for part in layer.submodules}):
        twin = type(layer).from_config({**config, **changes})
    if not layer.trainable:
        twin.trainable = False
    return twin


def _symbolic_ends(model: keras.Model) -> tuple[Any, Any]:
    if model.inputs and model.outputs:
        return model.input, model.output
    specs = model.save_spec()
    if specs is None:
        raise ValueError(f"the inputs of {model.name} are unknown: give it an Input, or call it once on data")
    inputs = tf.nest.map_structure(lambda spec: keras.Input(batch_shape=spec.shape, dtype=spec.dtype), specs[0][0])
    outputs = _trace(model, (inputs,), {})
    if outputs is None:
        raise ValueError(f"{model.name} is a subclassed model that does more than call layers; make it functional")
    return inputs, outputs


def _trace(layer: keras.layers.Layer, args: Any, kwargs: Any) -> Any:
    """Run a subclass's `call` on symbolic tensors, to see the layers inside. Gives None if that cannot be done."""
    inner = {id(weight) for part in layer.submodules for weight in getattr(part, "weights", ())}
    if any(id(weight) not in inner for weight in layer.weights):
        return None
    try:
        outputs = layer.call(*args, **kwargs)
    except (TypeError, ValueError, AttributeError, NotImplementedError):
        return None
    given = {id(tensor) for tensor in tf.nest.flatten((args, kwargs))}

    def sources(tensors: list[Any]) -> list[Any]:
        return [tensor.node for tensor in tensors if id(tensor) not in given and hasattr(tensor, "node")]

    # A loop is traced as one op that is given a function, and a copy of that would lose the layers inside.
    nodes = _post_order(sources(tf.nest.flatten(outputs)), lambda node: sources(node.keras_inputs))
    arguments = tf.nest.flatten([(node.call_args, node.call_kwargs) for node in nodes])
    return None if any(map(inspect.isfunction, arguments)) else outputs


def _inline(
    inputs: list[Any],
    outputs: list[Any],
    given: list[Value],
    training: bool | None,
    blocks: Collection[keras.layers.Layer],
) -> list[Value]:
    """The values of the symbolic `outputs`, when the symbolic `inputs` are the `given` values."""
    values = {id(tensor): value for tensor, value in zip(inputs, given, strict=True)}

    def sources(tensors: list[Any]) -> list[Any]:
        return [tensor.node for tensor in tensors if id(tensor) not in values]

    for node in _post_order(sources(outputs), lambda node: sources(node.keras_inputs)):
        args, kwargs = tf.nest.map_structure(
            lambda item: values.get(id(item), item), (node.call_args, node.call_kwargs)
        )
        call = Call(node.layer, args, kwargs)
        if training is not None and node.layer._expects_training_arg:
            kwargs.setdefault("training", training)
        results = tf.nest.flatten(node.outputs)
        call.outputs = [Value(tensor.shape, tensor.dtype, call) for tensor in results]
        values.update(zip(map(id, results), _open(call, blocks), strict=True))
    return [values[id(tensor)] for tensor in outputs]


def _open(call: Call, blocks: Collection[keras.layers.Layer]) -> list[Value]:
    """The outputs of `call`, in terms of the layers inside it if it is a model, holds Larq layers or is in `blocks`."""
    layer, training = call.layer, call.kwargs.get("training")
    if isinstance(layer, keras.Model) and layer.inputs and layer.outputs:
        return _inline(layer.inputs, layer.outputs, call.inputs, training, blocks)
    holds_larq = any(hasattr(part, "input_quantizer") for part in layer.submodules)
    if isinstance(layer, keras.Model) or holds_larq or layer in blocks:
        stand_ins = {value: keras.Input(batch_shape=value.shape, dtype=value.dtype) for value in call.inputs}
        if (outputs := _trace(layer, *call.arguments(stand_ins))) is not None:
            return _inline(list(stand_ins.values()), tf.nest.flatten(outputs), list(stand_ins), training, blocks)
    return call.outputs


def _producers(values: Iterable[Value]) -> list[Call]:
    return [value.call for value in values if value.call]


def _post_order(roots: list[_Node], parents: Callable[[_Node], list[_Node]]) -> list[_Node]:
    """Depth first, without recursion: a deep model would pass Python's limit."""
    order: list[_Node] = []
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            stack.extend((parent, False) for parent in reversed(parents(node)))
    return order
