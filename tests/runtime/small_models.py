"""A small network of our ops and builtins, and the same network in NumPy."""

import numpy as np

from bnnconv.graph import Graph, Op, Tensor, constant, write
from bnnconv.spec import ops
from runtime.op_cases import activations, affine

CHANNELS = 40
_rng = np.random.default_rng(0)
_OPTIONS = {"channels": CHANNELS, "kernel_height": 3, "kernel_width": 3, "same_padding": 1}
_FILTER = activations(_rng, np.int32, (CHANNELS, 9 * CHANNELS))
_THRESHOLDS = _rng.integers(-9, 9, CHANNELS, np.int32)
_AFFINE = list(affine(_rng, CHANNELS, 0.05).values())


def images(*shape):
    return np.random.default_rng(1).normal(size=(*shape, CHANNELS)).astype(np.float32)


def network(x):
    """Two binary layers with a shortcut, between builtins of which XNNPACK takes the last."""
    shape = x.shape
    negated = Op("NEG", [x], [Tensor("negated", np.float32, shape)]).output
    constants = [constant(_FILTER), constant(_THRESHOLDS)]
    packed = Op(ops.BCONV, [negated, *constants], [Tensor("packed", np.int32, (*shape[:3], 2))], _OPTIONS).output
    constants = [constant(_FILTER), None, *map(constant, _AFFINE), None, None]
    summed = Op(ops.BCONV_SAT, [packed, *constants, x], [Tensor("summed", np.float32, shape)], _OPTIONS).output
    return Op("RELU", [summed], [Tensor("y", np.float32, shape)]).output


def network_file(shape=(None, 6, 5)):
    x = Tensor("x", np.float32, (*shape, CHANNELS))
    return write(Graph([x], [network(x)]))


def expected(x):
    packed = ops.run(ops.BCONV, [-x, _FILTER, _THRESHOLDS], _OPTIONS, np.int32)
    summed = ops.run(ops.BCONV_SAT, [packed, _FILTER, None, *_AFFINE, None, None, x], _OPTIONS, np.float32)
    return np.maximum(summed, 0)
