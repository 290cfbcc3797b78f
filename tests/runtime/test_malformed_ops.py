"""An op whose options or tensors disagree gives an error that names the cause, in the stock interpreter."""

import dataclasses

import numpy as np
import pytest
from flatbuffers import flexbuffers

from bnnconv.graph import Tensor
from bnnconv.runtime import Interpreter, load_delegate, stock
from bnnconv.spec import ops
from runtime.lce_cases import CONV_INPUTS
from runtime.op_cases import Case, model_of
from runtime.raw_files import edited

ONES = np.ones(8, np.float32)
BITS = np.zeros((1, 4, 4, 2), np.int32)
CONV = Case(
    ops.BCONV,
    {"input": BITS, "filter": np.zeros((8, 12), np.int32), "multiplier": ONES, "offset": ONES},
    {"channels": 40, "kernel_height": 3, "kernel_width": 3, "same_padding": 1},
    np.float32,
)
LCE_OPTIONS = dict.fromkeys(["stride_height", "stride_width", "dilation_height_factor", "dilation_width_factor"], 1)
LCE_CONV = Case(
    ops.LCE_BCONV,
    CONV.inputs | {"filter": np.zeros((8, 3, 3, 2), np.int32)},
    LCE_OPTIONS | {"channels_in": 40, "padding": 0, "pad_values": 1, "fused_activation_function": 0},
    np.float32,
    positions=CONV_INPUTS,
)
OUTPUT = (1, 4, 4, 8)


def changed(case=CONV, output_type=np.float32, output_shape=OUTPUT, **changes):
    """The file of a case with other inputs and options. None removes one."""

    def merged(old, is_input):
        new = old | {name: value for name, value in changes.items() if (name in case.positions) == is_input}
        return {name: value for name, value in new.items() if value is not None}

    inputs, options = merged(case.inputs, True), merged(case.options, False)
    return model_of(dataclasses.replace(case, inputs=inputs, options=options, output_type=output_type).op(output_shape))


def with_operator(**fields):
    return edited(changed(), lambda graph: vars(graph.operators[0]).update(fields))


def with_options(data):
    return with_operator(customOptions=list(data))


def with_variable_filter():
    op = CONV.op(OUTPUT)
    op.set_input("filter", Tensor("filter", np.int32, (8, 12)))
    return model_of(op)


def other(kind, output_type, options=None, **inputs):
    return model_of(Case(kind, inputs, options or {}, output_type).op(()))


OPTIONS = flexbuffers.Dumps(CONV.options | {"version": 1})
MALFORMED = {
    "format version is 2.*upgrade bnnconv": lambda: changed(version=2, channels="a new meaning"),
    "no format version 0": lambda: changed(version=0),
    "'version' is missing": lambda: with_options(b""),
    "not a FlexBuffers map": lambda: with_options(flexbuffers.Dumps([1, 2])),
    "options are corrupt": lambda: with_options(OPTIONS[20:]),
    "option 'activation' is unknown": lambda: changed(activation=1),
    "option 'note' is unknown": lambda: changed(note="text"),
    "LceBconv2d.*option 'filter_format' is unknown": lambda: changed(LCE_CONV, filter_format=1),
    "LceBconv2d.*'padding' has the numbering of an early": lambda: changed(LCE_CONV, padding=1),
    "'padding' has the numbering of an early": lambda: changed(LCE_CONV, output_shape=(1, 2, 2, 8), padding=2),
    "'channels' is missing": lambda: changed(channels=None),
    "'channels' is not a number": lambda: changed(channels="40"),
    "'groups' is not a 32-bit integer": lambda: changed(groups=1 << 32 | 1),
    "'stride_width' is not a 32-bit integer": lambda: changed(stride_width=1.5),
    "'output_min' is not a number": lambda: changed(output_min=float("nan")),
    "'same_padding' must be 0 or 1": lambda: changed(same_padding=2),
    "stride": lambda: changed(stride_height=0),
    "dilation": lambda: changed(dilation_width=-1),
    "groups": lambda: changed(groups=3),
    "pad_value": lambda: changed(pad_value=2),
    "filter": lambda: changed(kernel_width=5),
    "channels": lambda: changed(input=BITS[..., :1]),
    "rank": lambda: changed(input=BITS[0]),
    "multiplier": lambda: changed(multiplier=ONES[:7]),
    "low": lambda: changed(low=ONES, high=-ONES),
    "'filter' is missing": lambda: changed(filter=None),
    "'filter' must be int32, not float32": lambda: changed(filter=np.zeros((8, 12), np.float32)),
    "'filter' must have rank 2": lambda: changed(filter=np.zeros(96, np.int32)),
    "'filter' must be a dense constant": with_variable_filter,
    "'offset' must be float32, not int16": lambda: changed(offset=ONES.astype(np.int16)),
    "'input' must be .* not uint8": lambda: changed(input=np.zeros((1, 4, 4, 40), np.uint8)),
    "'output' must be .* not int64": lambda: changed(output_type=np.int64),
    r"declared as \[1, 4, 4, 9\]": lambda: changed(output_shape=(1, 4, 4, 9)),
    r"shortcut is \[1, 4, 3, 8\]": lambda: changed(shortcut=np.zeros((1, 4, 3, 8), np.float32)),
    "shortcut must have the output's type": lambda: changed(shortcut=np.zeros(OUTPUT, np.int8)),
    "no input": lambda: with_operator(inputs=[-1, 1]),
    "takes at most 8": lambda: with_operator(inputs=[0, *[-1] * 8]),
    "exactly one output": lambda: with_operator(outputs=[]),
    "op 0 writes tensor ., which is already in use": lambda: edited(
        changed(), lambda graph: setattr(graph.operators[0], "inputs", graph.outputs)
    ),
    "op 0 writes to a constant": lambda: with_operator(inputs=[0], outputs=[1]),
    "'thresholds' must be float32": lambda: other(ops.THRESHOLD, np.int32, input=ONES, thresholds=ONES.astype("i4")),
    "BMaxPool2d.*minimum": lambda: other(
        ops.MAX_POOL, np.int32, {"channels": 40}, input=BITS, minimum=BITS[0, 0, 0, :1]
    ),
    "BReshape": lambda: other(ops.RESHAPE, np.int32, {"channels": 40}, input=BITS, shape=np.int32([-1, 77])),
    "BUnfold.*output_channels": lambda: other(
        ops.UNFOLD, np.int8, {"channels": 2, "kernel_width": 3, "output_channels": 5}, input=BITS.astype(np.int8)
    ),
    "BUnpack.*scale": lambda: other(ops.UNPACK, np.int8, {"channels": 40}, input=BITS),
    "BQuantize.*'offset' is missing": lambda: other(ops.QUANTIZE, np.int8, input=ONES, multiplier=ONES),
    "BDequantize.*must be int8": lambda: other(ops.DEQUANTIZE, np.float32, input=ONES, multiplier=ONES, offset=ONES),
    "BRescale": lambda: other(ops.RESCALE, np.int8, input=ONES.astype(np.int8)),
    "LceBconv2d.*does not fit 100 channels": lambda: changed(LCE_CONV, channels_in=100),
    "LceBconv2d.*'padding' is not a number": lambda: changed(LCE_CONV, padding="SAME"),
    "LceBconv2d.*activation 4": lambda: changed(LCE_CONV, fused_activation_function=4),
    "LceBconv2d.*'thresholds' is missing": lambda: changed(LCE_CONV, output_type=np.int32),
    "LceBconv2d.*needs a positive scale": lambda: changed(LCE_CONV, output_type=np.int8),
}


@pytest.mark.parametrize("case", [CONV, LCE_CONV])
def test_the_unchanged_ops_run(case):
    np.testing.assert_array_equal(Interpreter(changed(case)).predict(BITS)[0, 1, 1], ONES * (9 * 40 + 1))


@pytest.mark.parametrize("cause", MALFORMED)
def test_the_stock_interpreter_names_the_cause(cause):
    model = MALFORMED[cause]()
    with pytest.raises((RuntimeError, ValueError), match=f"bnnconv: .*{cause}"):
        stock.Interpreter(model_content=model, experimental_delegates=[load_delegate()]).allocate_tensors()


def test_our_interpreter_gives_only_the_cause():
    with pytest.raises(ValueError) as raised:
        Interpreter(changed(channels=None))
    assert str(raised.value) == "the model is corrupt or cannot be run: BConv2d 'y': option 'channels' is missing"


def test_an_op_from_a_later_release_is_named():
    with pytest.raises(ValueError, match=r"custom op 'BConv3d'.*newer bnnconv"):
        Interpreter(changed().replace(b"BConv2d", b"BConv3d"))


@pytest.mark.parametrize(
    "value", [40, 40.0, ("UInt", 40), ("IndirectInt", 40), ("IndirectUInt", 40), ("IndirectFloat", 40)]
)
@pytest.mark.parametrize("other_value", [400, 1 << 20, 1 << 40, 400.1])
def test_options_are_read_in_every_encoding(value, other_value):
    """The widest value sets the width of them all."""
    builder = flexbuffers.Builder()
    with builder.Map():
        for key, number in (CONV.options | {"version": 1, "pad_value": -1, "output_max": other_value}).items():
            builder.Key(key)
            if key == "channels" and isinstance(value, tuple):
                getattr(builder, value[0])(value[1])
            else:
                builder.Add(value if key == "channels" else number)
    corner = Interpreter(with_options(builder.Finish())).predict(BITS)[0, 0, 0]
    np.testing.assert_array_equal(corner, ONES * ((4 - 5) * 40 + 1))


def test_an_op_that_nothing_reads_is_harmless():
    model = edited(changed(), lambda graph: setattr(graph, "outputs", graph.inputs))
    np.testing.assert_array_equal(Interpreter(model).predict(BITS + 3), BITS + 3)
