"""Runs a Keras model eagerly, which is what a converted file must agree with."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bnnconv.frontend.keras import tf
from bnnconv.frontend.keras.overrides import for_inference
from bnnconv.frontend.source import Observed
from bnnconv.spec.bits import Array


def run_eagerly(
    call: Callable[[list[Any]], dict[str, Any]], layers: Sequence[Any], wanted: set[str], inputs: Sequence[Array]
) -> Observed:
    """`wanted` names the layers whose inputs to keep. The model is left in the state that it was in."""
    seen: dict[str, list[Array]] = defaultdict(list)
    owners = {id(x.input_quantizer): x for x in layers if x.name in wanted and getattr(x, "input_quantizer", None)}

    def keep(layer: Any, argument: Any, result: Any) -> Any:
        for owner, value in ((layer, argument), (owners.get(id(layer)), result)):
            if owner is not None and owner.name in wanted and hasattr(value, "numpy"):
                is_channels_first = getattr(owner, "data_format", None) == "channels_first"
                seen[owner.name].append(np.moveaxis(value, 1, -1) if is_channels_first else np.asarray(value))
        return result

    states = [(state, state.numpy()) for layer in layers for state in states_of(layer)]
    try:
        with for_inference(layers, keep):
            outputs = call([tf.constant(x) for x in inputs])
    finally:
        for state, value in states:
            state.assign(value)
    # A layer may do anything to its input. Only what its quantiser returns is known to meet the weights.
    with_operand = {layer.name for layer in owners.values() if len(seen.get(layer.name, ())) == 2}
    return Observed([np.asarray(y) for y in outputs.values()], seen, with_operand)


def states_of(layer: Any) -> list[Any]:
    """Return the variables in which a recurrent layer carries its state from one call to the next."""
    states = getattr(layer, "states", None) if getattr(layer, "stateful", False) else None
    return [state for state in tf.nest.flatten(states) if hasattr(state, "assign")]
