"""With calibration alone, each block of a deep network stays close to Keras, given Keras's own input."""

import itertools

import numpy as np
import pytest

import bnnconv
import zoo
from bnnconv.frontend.keras import keras
from bnnconv.training import Clip, add_clipping
from bnnconv.training.network import Network
from bnnconv.training.roles import Role, Roles
from training_models import relative_error


def blocks_side_by_side(model, data):
    """A model with an input and an output for each block, those inputs' data, and what each output's reader sees."""
    network, roles = Network(model), Roles()
    calls, readers, recorded = network.calls(), network.readers(), dict(network.run([data]))
    first = next(call for call in calls if isinstance(call.layer, Clip)).inputs[0].call.inputs[0]
    joins = [call.outputs[0] for call in calls if roles[call] in (Role.ADD, Role.CONCATENATE)]
    # A dense block starts at the trunk that it extends, so a transition between two stages is a block of its own.
    trunks = [join.call.inputs[0] for join in joins if roles[join.call] is Role.CONCATENATE] or [first]
    cuts = [call.outputs[0] for call in calls if call.outputs[0] in (*trunks, *joins)]
    starts = cuts[:-1]
    inputs, outputs, before_sign = [], [], []
    for start, end in itertools.pairwise(cuts):
        tensors = {start: keras.Input(start.shape[1:])}
        for call in calls:
            if end not in tensors and all(value in tensors for value in call.inputs):
                tensors[call.outputs[0]] = call.apply(tensors)[0]
        inputs.append(tensors[start])
        outputs.append(tensors[end])
        norms = [call.layer for call in readers[end] if roles[call] is Role.BATCH_NORM]
        before_sign.append(norms[0] if norms else np.asarray)
    return keras.Model(inputs, outputs), [recorded[start].numpy() for start in starts], before_sign


@pytest.mark.parametrize(("name", "count"), [("BinaryResNetE18", 16), ("BinaryDenseNet28", 23 + 3)])
def test_zoo(name, count):
    blocks, data, before_sign = blocks_side_by_side(add_clipping(zoo.build(name)), zoo.images(5))
    assert len(data) == count
    calibration, held_out = [x[:4] for x in data], [x[4:] for x in data]
    results = bnnconv.Interpreter(bnnconv.convert(blocks, calibration_data=calibration)).predict(held_out)
    for block, (actual, expected, read) in enumerate(zip(results, blocks(held_out), before_sign, strict=True)):
        error, flipped = relative_error(actual, expected), np.mean((read(actual) < 0) != (read(expected) < 0))
        print(f"block {block}: error {error:.2%}, signs flipped {flipped:.2%}")
        assert error < 0.05
        assert flipped < 0.02
