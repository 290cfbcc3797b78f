"""Damage around our ops that would crash or hang the stock interpreter is refused first."""

import struct
import sys

import numpy as np
import pytest

from bnnconv.graph import Graph, Op, Tensor, constant, write
from bnnconv.runtime import Interpreter
from runtime.raw_files import edited
from runtime.small_models import CHANNELS, expected, images, network

SHAPE = (1, 4, 4, CHANNELS)
# Runs each file, and says so first, in case it is the last thing that the process does.
RUN_DAMAGED = """
import sys, numpy as np, bnnconv
for model in np.load(sys.argv[1]):
    print(end=".", flush=True)
    try:
        bnnconv.Interpreter(model.tobytes()).predict(np.zeros((1, 4, 4, 40)))
        print("ran")
    except ValueError:
        print("refused")
"""


def mixed_file():
    """Builtins that change nothing, and then the small network."""
    x = Tensor("x", np.float32, SHAPE)
    window = {"padding": 0, "strideH": 1, "strideW": 1}
    identity = [constant(np.ones((1, 1, 1, CHANNELS), np.float32)), constant(np.zeros(CHANNELS, np.float32))]
    y = Op("DEPTHWISE_CONV_2D", [x, *identity], [x.like()], window | {"depthMultiplier": 1}).output
    y = Op("MAX_POOL_2D", [y], [x.like()], window | {"filterHeight": 1, "filterWidth": 1}).output
    y = Op("ADD", [y, identity[1]], [x.like()]).output
    return write(Graph([x], [network(y)]))


def with_inputs(op, change):
    def edit(graph):
        graph.operators[op].inputs = change(list(graph.operators[op].inputs))

    return edit


def test_the_undamaged_file_runs():
    np.testing.assert_array_equal(Interpreter(mixed_file()).predict(images(1, 4, 4)), expected(images(1, 4, 4)))


@pytest.mark.parametrize(
    ("cause", "edit"),
    [
        ("op 0 lacks an input", with_inputs(0, lambda inputs: inputs[:2])),
        ("op 1 lacks an input", with_inputs(1, lambda inputs: [-1])),
        ("op 2 lacks an input", with_inputs(2, lambda inputs: [inputs[0], -1])),
        ("op 1 has a window of", lambda graph: setattr(graph.operators[1].builtinOptions, "filterWidth", 1 << 24)),
        ("op 1 writes tensor .*already in use", lambda graph: graph.operators.reverse()),
        ("op 7 writes tensor .*already in use", lambda graph: graph.operators.append(graph.operators[4])),
    ],
)
def test_the_cause_is_named(cause, edit):
    with pytest.raises(ValueError, match=f"the graph is damaged: {cause}"):
        Interpreter(edited(mixed_file(), edit))


def test_a_file_with_no_graph():
    content = bytearray(mixed_file())
    (root,) = struct.unpack_from("<I", content)
    struct.pack_into("<H", content, root - struct.unpack_from("<i", content, root)[0] + 8, 0)
    with pytest.raises(ValueError, match="has no graph"):
        Interpreter(content)


def test_no_word_of_the_file_can_be_lost_to_a_crash(run, root, tmp_path):
    words = np.frombuffer(mixed_file(), np.int32)
    models = np.concatenate([np.where(np.eye(len(words), dtype=bool), np.int32(value), words) for value in (0, -1)])
    np.save(tmp_path / "models.npy", models)
    outcomes = run(sys.executable, "-c", RUN_DAMAGED, tmp_path / "models.npy", PYTHONPATH=root / "converter").split()
    assert len(outcomes) == len(models)
    assert set(outcomes) == {".ran", ".refused"}
