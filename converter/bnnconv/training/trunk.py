"""Finds the tensors between a network's binary layers that must be int8, and rewrites what makes them."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from bnnconv.frontend.keras import keras
from bnnconv.spec.bits import Array
from bnnconv.training.binary_sums import Sums, bare_sums, binary_chain, has_scaled_weights
from bnnconv.training.calibration import Calibration
from bnnconv.training.epilogue import Normalization, requantizer
from bnnconv.training.layers import INT8_MAX, INT8_MIN, RoundToStep
from bnnconv.training.network import Call, Network, Value
from bnnconv.training.roles import Role, Roles, activation_bounds, filters, weight_quantizers

_JOINS = (Role.ADD, Role.CONCATENATE)
_ARITHMETIC = (*_JOINS, Role.AVERAGE, Role.REAL)


class Trunk:
    """Edits a network in place. A batch norm that only feeds a sign stays: the converter makes it a threshold."""

    def __init__(self, network: Network, roles: Roles, calibration: Calibration) -> None:
        self._network, self._calibration, self._roles = network, calibration, roles
        binary = [call for call in network.calls() if self._roles[call] is Role.BINARY]
        between = self._calls_between(binary)
        self._arithmetic = {call for call in between if self._roles[call] in _ARITHMETIC}
        firsts = [*binary, *self._arithmetic, *filter(self._keeps_steps, between)]
        self._past_stem = self._made_from({call.outputs[0] for call in firsts})
        self.float_layers = [call.layer.name for call in between if self._roles[call] is Role.OTHER]

    def rewrite(self) -> Iterator[None]:
        """Quantise or freeze one piece at a time, from the inputs on. The network is whole at every pause."""
        for call in self._network.calls():
            role = self._roles[call]
            if call not in self._arithmetic:
                if isinstance(call.layer, keras.layers.BatchNormalization) and not self._will_be_int8(call.outputs[0]):
                    call.layer.trainable = False
                    yield
            elif role is Role.ADD:
                yield from self._rewrite_addition(call)
            elif role is Role.CONCATENATE:
                for value in call.inputs:
                    self._make_int8(value)
                    yield
            elif not self._is_quantized_next(call):
                step = self._give_one_step(call)
                yield
                if role is Role.AVERAGE:
                    self._network.insert_after(call.outputs[0], RoundToStep(step, name=f"{call.layer.name}_round"))
                else:
                    self._rewrite_real_layer(call)
                    yield

    # Which calls are the trunk.

    def _calls_between(self, binary: list[Call]) -> list[Call]:
        """Those that stem from what a binary layer reads, and lead to a binary layer or to a join of its sums."""
        starts = set()
        for call in binary:
            value = call.inputs[0]
            while value.call and self._roles[value.call] in (Role.SIGN, Role.BATCH_NORM):
                value = value.call.inputs[0]
            starts.add(value)
        inside = self._made_from(starts)
        between: list[Call] = []
        needed: set[Value] = set()
        for call in reversed(self._network.calls()):
            joins_sums = self._roles[call] in _JOINS and any(map(self._is_made_of_sums, call.inputs))
            if self._roles[call] is Role.BINARY or joins_sums or needed.intersection(call.outputs):
                needed.update(call.inputs)
                if inside.intersection(call.inputs) and not self._roles.holds_bits(call.outputs[0]):
                    between.append(call)
        return between[::-1]

    def _made_from(self, values: set[Value]) -> set[Value]:
        found = set(values)
        for call in self._network.calls():
            if found.intersection(call.inputs):
                found.update(call.outputs)
        return found

    def _will_be_int8(self, value: Value) -> bool:
        return any(
            reader in self._arithmetic
            or (self._keeps_steps(reader) and value in self._past_stem and self._will_be_int8(reader.outputs[0]))
            for reader in self._network.readers()[value]
            if reader
        )

    # The rewrites.

    def _rewrite_addition(self, call: Call) -> Iterator[None]:
        """One operand is the shortcut. Each other is added to it by the layer that makes it int8."""
        output = call.outputs[0]
        total, *increments = sorted(call.inputs, key=self._rank_as_increment)
        self._make_int8(total)
        yield
        for value in increments:
            if not self._only_reader(value) or not self._make_source_integer(value):
                self._make_int8(value)
            yield
        step, wanted = self._one_step(total), self._step_for(output)
        # A change of step costs a pass over the tensor, so keep the shortcut's unless it would saturate badly.
        if step is None or step < wanted / 2:
            step, total = wanted, self._requantized(total, wanted, self._is_read_by_sign(output))
        for value in increments:
            total = self._requantized(value, step, round_down=False, shortcut=total)
        output.take_over(total)
        yield

    def _rewrite_real_layer(self, call: Call) -> None:
        layer, output = call.layer, call.outputs[0]
        if not any(weight_quantizers(layer).values()):
            kernel, *others = layer.get_weights()
            weights = filters(layer)
            steps = np.maximum(np.abs(weights).max(axis=0), np.finfo(np.float32).tiny) / INT8_MAX
            layer.set_weights([np.reshape(np.rint(weights / steps) * steps, kernel.shape), *others])
        layer.trainable = False
        reader = self._only_reader(output)
        if reader and self._roles[reader] is Role.BATCH_NORM and activation_bounds(layer) == (-math.inf, math.inf):
            output = reader.outputs[0]
        self._make_int8(output)

    def _make_int8(self, value: Value) -> None:
        if self._steps(value) is not None:
            return
        call, chain = value.call, binary_chain(value, self._roles)
        if call and not chain and self._keeps_steps(call) and value in self._past_stem:
            if self._roles[call] is Role.RESHAPE:
                self._give_one_step(call)
            else:
                self._make_int8(call.inputs[0])
            if self._steps(value) is not None:  # a clamp's bound may fall between two steps
                return
        self._make_source_integer(value)
        step, round_down = self._step_for(value), self._is_read_by_sign(value)
        if chain and not has_scaled_weights(chain[0].layer):
            step = max(step, 1.0)  # a finer one would only narrow the range
        self._network.replace(value, lambda original: self._requantized(original, step, round_down))

    def _make_source_integer(self, value: Value) -> bool:
        """Make what `value`'s batch norm reads int8, where it can be. Tell whether that is now int8 or binary sums."""
        source = self._before_batch_norm(value)
        is_sums = bool(binary_chain(source, self._roles))
        if source is not value and source in self._past_stem:
            passes_on = self._keeps_steps(source.call) or self._roles[source.call] is Role.BATCH_NORM
            if not self._only_reader(source) if is_sums else passes_on:
                self._make_int8(source)
        return is_sums or self._steps(source) is not None

    def _give_one_step(self, call: Call) -> float:
        """Give `call` an int8 input with one step for all channels, as TFLite's own ops need."""
        source = call.inputs[0]
        self._make_int8(source)
        step = self._one_step(source)
        if step is None:
            round_down = self._is_read_by_sign(call.outputs[0])
            step = self._calibration.step([source], round_down)
            call.args, call.kwargs = call.arguments({source: self._requantized(source, step, round_down)})
        return step

    def _requantized(self, value: Value, step: float, round_down: bool, shortcut: Value | None = None) -> Value:
        """`value + shortcut` as a new int8 value. It absorbs the batch norm that made `value`, if one did."""
        source = self._before_batch_norm(value)
        name = value.call.layer.name if value.call else "input"
        if value.call and source is not value:
            norm = Normalization.of_batch_norm(value.call.layer)
        else:
            norm = Normalization.identity(value.shape[self._roles.axis])
        sums = None
        if chain := binary_chain(source, self._roles):
            sums = bare_sums(chain, self._roles)
            source = sums.value
        elif (steps := self._steps(source)) is not None:
            sums = Sums(source, -INT8_MIN, scale=steps, unit=steps)
        layer = requantizer(norm, sums, step, round_down, self._roles.axis, f"{name}_int8")
        return source.through(layer, shortcut) if shortcut else source.through(layer)

    # What is known of a value.

    def _steps(self, value: Value) -> Array | None:
        """The step of each channel, or None if `value` is not int8."""
        call, role = value.call, self._roles[value.call]
        if call is None:
            return None
        if role is Role.QUANTIZED:
            return np.full(value.shape[self._roles.axis], call.layer.step)
        if role is Role.RESHAPE:
            step = self._one_step(call.inputs[0])
            return None if step is None else np.full(value.shape[self._roles.axis], step)
        if role is Role.CONCATENATE or self._keeps_steps(call):
            segments = [steps for source in call.inputs if (steps := self._steps(source)) is not None]
            if len(segments) == len(call.inputs):
                kept = np.concatenate(segments)[self._roles.sources.get(call, slice(None))]
                bounds = [bound for bound in self._roles.bounds.get(call, ()) if math.isfinite(bound)]
                return None if any((bound % kept).any() for bound in bounds) else kept
        return None

    def _one_step(self, value: Value) -> float | None:
        steps = self._steps(value)
        return float(steps[0]) if steps is not None and (steps == steps[0]).all() else None

    def _step_for(self, value: Value) -> float:
        """A step that also suits the later tensors which must share it, such as the rest of a residual stage."""
        sharing = self._onwards(value, (Role.ADD, Role.AVERAGE))
        # What only a clamp or a max-pool reads may saturate wherever their outputs do not.
        exposed = [shared for shared, readers in sharing.items() if not all(map(self._keeps_steps, readers))]
        return self._calibration.step(exposed, self._is_read_by_sign(value))

    def _is_read_by_sign(self, value: Value) -> bool:
        """If so it must be rounded down: rounding to nearest would turn small negative numbers into +1."""
        onwards = self._onwards(value, (*_JOINS, Role.AVERAGE))
        return any(self._roles[call] in (Role.BINARY, Role.SIGN) for readers in onwards.values() for call in readers)

    def _onwards(self, value: Value, roles: tuple[Role, ...]) -> dict[Value, list[Call | None]]:
        """`value` and what is made of it by calls that keep its steps or have one of `roles`, with their readers."""
        readers = self._network.readers()
        found = {value: readers[value]}
        for call in self._network.calls():
            passes_on = self._keeps_steps(call) or (self._roles[call] in roles and call in self._arithmetic)
            if passes_on and any(source in found for source in call.inputs):
                found[call.outputs[0]] = readers[call.outputs[0]]
        return found

    def _keeps_steps(self, call: Call | None) -> bool:
        return self._roles[call] in (Role.CLAMP, Role.SELECT, Role.RESHAPE)

    def _before_batch_norm(self, value: Value) -> Value:
        return value.call.inputs[0] if value.call and self._roles[value.call] is Role.BATCH_NORM else value

    def _is_made_of_sums(self, value: Value) -> bool:
        while value.call and self._roles[value.call] in (Role.BATCH_NORM, Role.CLAMP, Role.SELECT):
            value = value.call.inputs[0]
        return self._roles[value.call] is Role.BINARY

    def _rank_as_increment(self, value: Value) -> tuple[bool, ...]:
        return self._steps(value) is None, bool(self._only_reader(value)), self._is_made_of_sums(value)

    def _only_reader(self, value: Value) -> Call | None:
        readers = self._network.readers()[value]
        return readers[0] if len(readers) == 1 else None

    def _is_quantized_next(self, call: Call) -> bool:
        return self._roles[self._only_reader(call.outputs[0])] is Role.QUANTIZED
