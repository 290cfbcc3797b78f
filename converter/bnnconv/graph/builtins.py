"""What must hold of the builtin ops that passes read or write. Any other builtin passes through unread."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bnnconv.graph.nodes import Op, Shape, Tensor
from bnnconv.graph.schema import OPTION_FIELDS, Activation, Padding
from bnnconv.spec.geometry import Window
from bnnconv.spec.records import MAX_WINDOW, Violation, can_be_equal, need
from bnnconv.spec.shapes import pixels, reshaped

Rule = Callable[[Op], Shape | None]  # checks an op's operands, and returns its output's shape if it can tell

_ACTIVATIONS = frozenset(Activation)


@dataclass(frozen=True)
class Builtin:
    inputs: int  # that are required
    rule: Rule = lambda op: None
    optional: int = 0
    type_of: int | str | None = 0  # the output's type: that of this input, or this one, or any
    integers: tuple[int, ...] = ()  # the inputs that hold sizes, axes or indices
    options: str = ""  # those that the passes count on
    several_outputs: bool = False


def output_shape(op: Op) -> Shape | None:
    """Raise a Violation if a builtin's operands or options do not fit it. Return what is known of its output."""
    need(op.options.get("fusedActivationFunction", 0) in _ACTIVATIONS, "its fused activation is unknown")
    if not (record := _BUILTINS.get(op.kind)):
        return None
    most, given = record.inputs + record.optional, [x for x in op.inputs if x]
    need(record.inputs <= len(op.inputs) <= most and all(op.inputs[: record.inputs]), "its inputs are too few or many")
    need(len(op.outputs) == 1 or (record.several_outputs and op.outputs), "it must have exactly one output")
    for name in op.options:
        need(name in OPTION_FIELDS[op.kind], f"option {name!r} is unknown")
    for name in record.options.split():
        need(name in op.options, f"option {name!r} is missing")
    for x in filter(None, map(op.get, record.integers)):
        need(x.dtype.kind == "i" and not x.quantization, f"{x.name!r} must hold plain integers")
    if record.type_of is not None:
        wanted = op[record.type_of].dtype if isinstance(record.type_of, int) else np.dtype(record.type_of)
        if any(y.dtype != wanted for y in op.outputs):
            raise Violation(f"its output must be {wanted}, not {op.output.dtype}")
    if record.rule in (_broadcast, _joined, _pad):  # only a layer takes sparse weights, or a type that NumPy lacks
        values = [x for i, x in enumerate(op.inputs) if x and i not in record.integers and x.dtype != bool]
        need(len({x.dtype.hasobject for x in values}) < 2, "its inputs must have one type")
    return record.rule(op) if all(x.has_rank and not x.dtype.hasobject for x in given) else None


def _integers(tensor: Tensor, *shape: int | None) -> Any:
    """Return a constant as a list, or None if it is computed."""
    need(can_be_equal(tensor.shape, shape), f"{tensor.name!r} has shape {list(tensor.shape)}, not {list(shape)}")
    return None if tensor.data is None else tensor.data.tolist()


def _axis(axis: int, rank: int) -> int:
    need(-rank <= axis < rank, f"there is no axis {axis} in a tensor of rank {rank}")
    return axis % rank


def _operands(op: Op, first: int = 0) -> list[Tensor]:
    operands = [op[index] for index in range(first, len(op.inputs)) if op.inputs[index]]
    need(len({x.dtype for x in operands}) == 1, "its inputs must have one type")
    return operands


def _broadcast(op: Op) -> Shape:
    _operands(op, first=int(op.kind.startswith("SELECT")))
    shapes = [x.shape for x in op.inputs if x]
    rank, result = max(map(len, shapes)), []
    for sizes in zip(*((1,) * (rank - len(shape)) + shape for shape in shapes), strict=True):
        known = set(sizes) - {1, None}
        if len(known) > 1:
            raise Violation(f"the shapes {[list(shape) for shape in shapes]} do not broadcast")
        result.append(known.pop() if known else None if None in sizes else 1)
    return tuple(result)


def _window(op: Op, kernel: Shape) -> Window:
    o = {"dilationHFactor": 1, "dilationWFactor": 1} | op.options
    sizes = [*kernel, o["strideH"], o["strideW"], o["dilationHFactor"], o["dilationWFactor"]]
    for size in sizes:
        need(size and 0 < size <= MAX_WINDOW, f"a side, stride or dilation is {size}; the limit is 1 to {MAX_WINDOW}")
    need(o["padding"] in set(Padding), "its padding is unknown")
    kernel, stride, dilation = zip(sizes[::2], sizes[1::2], strict=True)
    return Window(kernel, stride, dilation, same=o["padding"] == Padding.SAME)  # type: ignore[arg-type]


def _outputs(op: Op, rank: int, axis: int = 0, bias: int = 2) -> int | None:
    """Check a layer's weights and bias, and return how many outputs it has."""
    weights, offsets = op[1], op.get(bias)
    need(len(weights.shape) == rank and 0 not in weights.shape, f"its weights have shape {list(weights.shape)}")
    need(weights.dtype.itemsize == 1 or weights.dtype.kind == "f", "its weights are neither floats nor bytes")
    outputs = weights.shape[axis]
    if offsets and outputs and None not in offsets.shape:
        need(math.prod(size or 0 for size in offsets.shape) == outputs, f"its bias has shape {list(offsets.shape)}")
        need(offsets.dtype.kind == op.output.dtype.kind.replace("u", "i"), "its bias has the wrong type")
    return outputs


def _convolution(op: Op) -> Shape | None:
    is_depthwise = op.kind == "DEPTHWISE_CONV_2D"
    outputs, weights, channels = _outputs(op, 4, 3 * is_depthwise), op[1].shape, op[0].channels
    if not (outputs and weights[3] and all(weights)):
        return None
    groups, spare = (channels, weights[0] != 1) if is_depthwise else divmod(channels, weights[3])
    need(not spare and not outputs % (groups or 1), f"its weights {list(weights)} do not fit {channels} channels")
    return (*pixels(op[0].shape, _window(op, weights[1:3])), outputs)


def _transposed_convolution(op: Op) -> Shape:
    outputs = _outputs(op, 4, bias=3)
    _window(op, tuple(size or 1 for size in op[1].shape[1:3]))
    need(can_be_equal(op[2].shape, (None, None, None, op[1].shape[3])), "its weights do not fit its input")
    sizes = _integers(op[0], 4) or [None] * 4
    return (None, *sizes[1:3], outputs)


def _dense(op: Op) -> Shape:
    outputs, depth = _outputs(op, 2), op[1].shape[1]
    if op.options.get("keepNumDims"):
        need(can_be_equal(op[0].shape[-1:], [depth]), "its weights do not fit its input")
        return (*op[0].shape[:-1], outputs)
    return (reshaped(op[0].shape, [-1, depth])[0] if depth else None, outputs)


def _matmul(op: Op) -> Shape:
    a, b = op[0].shape, op[1].shape
    need(len(a) > 1 and len(b) > 1, "its inputs must be matrices")
    (rows, inner), (depth, columns) = (x[:-3:-1] if op.options[o] else x[-2:] for x, o in ((a, "adjX"), (b, "adjY")))
    need(can_be_equal([inner], [depth]), f"the shapes {list(a)} and {list(b)} cannot be multiplied")
    return (*[None] * (max(len(a), len(b)) - 2), rows, columns)


def _pool(op: Op) -> Shape:
    window = _window(op, (op.options["filterHeight"], op.options["filterWidth"]))
    return (*pixels(op[0].shape, window), op[0].shape[-1])


def _joined(op: Op) -> Shape:
    shapes, stacks = [list(x.shape) for x in _operands(op)], op.kind == "PACK"
    need(len(shapes) == len(op.inputs) == op.options.get("valuesCount", len(shapes)), "an input is missing")
    axis = _axis(op.options["axis"], len(shapes[0]) + stacks)
    need(len({len(shape) for shape in shapes}) == 1, "its inputs differ in rank")
    sizes = [1 if stacks else shape.pop(axis) for shape in shapes]
    need(all(can_be_equal(shapes[0], shape) for shape in shapes), "its inputs differ in shape")
    return (*shapes[0][:axis], None if None in sizes else sum(filter(None, sizes)), *shapes[0][axis:])


def _pad(op: Op) -> Shape:
    shape, value = op[0].shape, op.get(2)
    need(not value or (value.dtype == op[0].dtype and set(value.shape) <= {1}), "it must pad with one value")
    if (amounts := _integers(op[1], len(shape), 2)) is None:
        return (None,) * len(shape)
    need(np.min(amounts, initial=0) >= 0, "it pads by a negative amount")
    return tuple(None if size is None else size + sum(pair) for size, pair in zip(shape, amounts, strict=True))


def _reshape(op: Op) -> Shape | None:
    if (target := op.get(1)) and len(target.shape) == 1:
        sizes = _integers(target, None)
    else:
        need("newShape" in op.options, "it has no target shape")
        sizes = [] if op.options["newShape"] is None else [int(size) for size in op.options["newShape"]]
    if sizes is None:
        return (None,) * target.shape[0] if target and target.shape[0] is not None else None
    return None if sizes == [0] else reshaped(op[0].shape, sizes)  # old files write a scalar's shape so


def _expand_dims(op: Op) -> Shape | None:
    if op[1].data is None:
        return None
    need(op[1].data.size == 1, "it must have one axis")
    axis = _axis(op[1].data.item(), len(op[0].shape) + 1)
    return (*op[0].shape[:axis], 1, *op[0].shape[axis:])


def _squeeze(op: Op) -> Shape | None:
    shape, given = op[0].shape, op.options["squeezeDims"]
    if given is None or not len(given):
        return None if None in shape else tuple(size for size in shape if size != 1)
    axes = {_axis(int(axis), len(shape)) for axis in given}
    need(all(shape[axis] in (1, None) for axis in axes), "it drops an axis that is longer than 1")
    return tuple(size for axis, size in enumerate(shape) if axis not in axes)


def _transpose(op: Op) -> Shape | None:
    if (order := _integers(op[1], len(op[0].shape))) is None:
        return None
    need(len({_axis(axis, len(order)) for axis in order}) == len(order), f"{order} is no order of axes")
    return tuple(op[0].shape[axis] for axis in order)


def _reduction(op: Op) -> Shape | None:
    if op[1].data is None or not op[0].shape:
        return None
    axes, keeps = {_axis(axis, len(op[0].shape)) for axis in op[1].data.ravel().tolist()}, op.options.get("keepDims")
    return tuple(1 if axis in axes else size for axis, size in enumerate(op[0].shape) if keeps or axis not in axes)


def slice_index(op: Op) -> tuple[int | slice, ...] | None:
    """Return a STRIDED_SLICE as NumPy's index, if it is constant and plain."""
    if any(op.options.get(name) for name in ("ellipsisMask", "newAxisMask", "offset")):
        return None
    if any(op[position].data is None for position in (1, 2, 3)):
        return None
    masks = [op.options.get(name, 0) for name in ("shrinkAxisMask", "beginMask", "endMask")]
    index: list[int | slice] = []
    for axis, (start, stop, stride) in enumerate(zip(*(op[i].value.tolist() for i in (1, 2, 3)), strict=True)):
        shrink, whole_start, whole_end = (mask >> axis & 1 for mask in masks)
        part = slice(None if whole_start else start, None if whole_end else stop, stride)
        index.append((0 if whole_start else start) if shrink else part)
    return tuple(index)


def _strided_slice(op: Op) -> Shape | None:
    length = op[1].shape[0] if op[1].shape else None
    *_, strides = (_integers(op[position], length) for position in (1, 2, 3))
    need(0 not in (strides or []), "a stride is 0")
    if (index := slice_index(op)) is None:
        return None
    need(len(index) <= len(op[0].shape), "it slices more axes than its input has")
    sizes = []
    for size, part in zip(op[0].shape, index, strict=False):
        if isinstance(part, slice):
            sizes.append(size and len(range(size)[part]))
        elif size is not None and not -size <= part < size:
            raise Violation(f"there is no index {part} in an axis of {size}")
    return (*sizes, *op[0].shape[len(index) :])


def _gather(op: Op) -> Shape | None:
    shape, axis = op[0].shape, _axis(op.options["axis"], len(op[0].shape))
    if op[1].data is not None and (size := shape[axis]) is not None:
        need(((op[1].data >= 0) & (op[1].data < size)).all(), "an index is out of range")
    return None if op.options.get("batchDims") else (*shape[:axis], *op[1].shape, *shape[axis + 1 :])


def _blocks(op: Op) -> Shape:
    axes = len(op[0].shape) - 2
    need(all(0 < size <= MAX_WINDOW for size in _integers(op[1], axes) or []), "a block's size is out of range")
    _integers(op[2], axes, 2)
    return (*[None] * (axes + 1), op[0].shape[-1])


def _resize(op: Op) -> Shape:
    need(len(op[0].shape) == 4, "its input must have rank 4")
    return (op[0].shape[0], *(_integers(op[1], 2) or [None, None]), op[0].shape[3])


def _each(kinds: str, record: Builtin) -> dict[str, Builtin]:
    return dict.fromkeys(kinds.split(), record)


_MANY = 1 << 16
_STRIDES = "padding strideH strideW"
_BUILTINS = {
    **_each(
        "ABS CEIL EXP FLOOR HARD_SWISH LOGICAL_NOT LOGISTIC NEG RELU RELU6 RELU_0_TO_1 RELU_N1_TO_1 ROUND RSQRT SIGN "
        "SOFTMAX SQRT SQUARE TANH ZEROS_LIKE",
        Builtin(1, _broadcast),
    ),
    **_each("CAST DEQUANTIZE QUANTIZE", Builtin(1, _broadcast, type_of=None)),
    **_each(
        "ADD DIV FLOOR_DIV FLOOR_MOD LOGICAL_AND LOGICAL_OR MAXIMUM MINIMUM MUL PRELU SQUARED_DIFFERENCE SUB",
        Builtin(2, _broadcast),
    ),
    **_each("EQUAL GREATER GREATER_EQUAL LESS LESS_EQUAL NOT_EQUAL", Builtin(2, _broadcast, type_of="bool")),
    **_each("MEAN REDUCE_MAX REDUCE_MIN REDUCE_PROD SUM", Builtin(2, _reduction, integers=(1,))),
    **_each("CONV_2D DEPTHWISE_CONV_2D", Builtin(2, _convolution, 1, options=_STRIDES)),
    **_each("AVERAGE_POOL_2D MAX_POOL_2D", Builtin(1, _pool, options=f"{_STRIDES} filterHeight filterWidth")),
    **_each("CONCATENATION PACK", Builtin(1, _joined, _MANY, options="axis")),
    **_each("MIRROR_PAD PAD PADV2", Builtin(2, _pad, 1, integers=(1,))),
    **_each("BATCH_TO_SPACE_ND SPACE_TO_BATCH_ND", Builtin(3, _blocks, integers=(1, 2))),
    **_each("RESIZE_BILINEAR RESIZE_NEAREST_NEIGHBOR", Builtin(2, _resize, integers=(1,))),
    **_each("BROADCAST_TO REVERSE_V2 TILE", Builtin(2, integers=(1,))),
    **_each("DEPTH_TO_SPACE SPACE_TO_DEPTH", Builtin(1)),
    "BATCH_MATMUL": Builtin(2, _matmul, type_of=None, options="adjX adjY"),
    "CONV_3D": Builtin(2, optional=1),
    "CONV_3D_TRANSPOSE": Builtin(3, optional=1, type_of=2),
    "EXPAND_DIMS": Builtin(2, _expand_dims, integers=(1,)),
    "FAKE_QUANT": Builtin(1, _broadcast, options="min max numBits narrowRange"),
    "FILL": Builtin(2, type_of=1, integers=(0,)),
    "FULLY_CONNECTED": Builtin(2, _dense, 1, type_of=None),
    "GATHER": Builtin(2, _gather, integers=(1,), options="axis"),
    "LEAKY_RELU": Builtin(1, _broadcast, options="alpha"),
    "RESHAPE": Builtin(1, _reshape, 1, integers=(1,)),
    "SELECT": Builtin(3, type_of=1),
    "SELECT_V2": Builtin(3, _broadcast, type_of=1),
    "SHAPE": Builtin(1, lambda op: (len(op[0].shape),), type_of=None),
    "SLICE": Builtin(3, integers=(1, 2)),
    "SPLIT": Builtin(2, type_of=1, integers=(0,), several_outputs=True),
    "SPLIT_V": Builtin(3, integers=(1, 2), several_outputs=True),
    "SQUEEZE": Builtin(1, _squeeze, options="squeezeDims"),
    "STRIDED_SLICE": Builtin(4, _strided_slice, integers=(1, 2, 3)),
    "TRANSPOSE": Builtin(2, _transpose, integers=(1,)),
    "TRANSPOSE_CONV": Builtin(3, _transposed_convolution, 1, type_of=2, integers=(0,), options=_STRIDES),
    "UNPACK": Builtin(1, several_outputs=True),
}
