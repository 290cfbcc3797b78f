"""Builds ONNX networks by hand, and compares their conversion with onnxruntime."""

import warnings

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper

import bnnconv
from bnnconv import frontend, pipeline
from bnnconv.graph import read
from bnnconv.spec import ops

# The inputs that were attributes before an opset.
_ONCE_ATTRIBUTES = {
    "Clip": (11, "min", "max"),
    "Pad": (11, "pads", "value"),
    "ReduceSum": (13, "axes"),
    "Slice": (10, "starts", "ends", "axes"),
    "Split": (13, "split"),
    "Squeeze": (13, "axes"),
    "TopK": (10, "k"),
    "Unsqueeze": (13, "axes"),
    **{f"Reduce{kind}": (18, "axes") for kind in ("L1", "L2", "LogSumExp", "Max", "Mean", "Min", "SumSquare")},
}


class Net:
    """`net.Relu(x)` adds a node and returns its output's name. An operand that is not a name becomes a constant."""

    def __init__(self, *shape, opset=17, seed=0, dtype=np.float32):
        self.opset, self.rng = opset, np.random.default_rng(seed)
        self.nodes, self.constants, self.inputs = [], [], []
        self.x = self.input("x", shape, dtype)

    def input(self, name, shape, dtype=np.float32):
        self.inputs.append(helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), shape))
        return name

    def __getattr__(self, kind):
        def add(*operands, name=None, outputs=1, domain=None, **attributes):
            since, *names = _ONCE_ATTRIBUTES.get(kind, (0,))
            if self.opset < since:
                values = (np.asarray(x).tolist() for x in operands[1:])
                attributes |= {key: x[0] if key == "k" else x for key, x in zip(names, values, strict=False)}
                operands = operands[:1]
            name = name or f"{kind}_{len(self.nodes)}"
            results = [f"{name}:{index}" for index in range(outputs)]
            inputs = [x if isinstance(x, str) else self.constant(x) for x in operands]
            self.nodes.append(helper.make_node(kind, inputs, results, name, domain=domain, **attributes))
            return results if outputs > 1 else results[0]

        return add

    def constant(self, value):
        array = np.asarray(value)
        array = array.astype(np.float32) if array.dtype == np.float64 else array
        self.constants.append(numpy_helper.from_array(array, f"constant_{len(self.constants)}"))
        return self.constants[-1].name

    def real(self, *shape):
        return self.rng.normal(size=shape) / np.sqrt(np.prod(shape[1:]))

    def signs(self, *shape):
        return self.rng.choice([-1.0, 1.0], shape)

    def norm(self, x, channels, spread=1.0):
        """A batch norm for values of about that spread, with some negative scales."""
        scale, offset, mean = self.rng.normal([[0.6], [0], [0]], [[0.6], [0.3], [0.2 * spread]], (3, channels))
        return self.BatchNormalization(x, scale, offset, mean, spread**2 * self.rng.uniform(0.5, 1.5, channels))

    def step(self, x):
        """The sign that gives 1 at 0."""
        return self.Where(self.Less(x, 0.0), -1.0, 1.0)

    def model(self, *outputs):
        graph = helper.make_graph(self.nodes, "net", self.inputs, [onnx.ValueInfoProto(name=y) for y in outputs])
        graph.initializer.extend(self.constants)
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", self.opset)], ir_version=10)


def in_onnxruntime(model, *inputs):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    return session.run(None, {x.name: values for x, values in zip(session.get_inputs(), inputs, strict=True)})


def in_file(content, *inputs):
    """Run once, on tensors of any shape."""
    interpreter = bnnconv.Interpreter(content)
    for detail, values in zip(interpreter.get_input_details(), inputs, strict=True):
        interpreter.resize_tensor_input(detail["index"], values.shape, strict=True)
    interpreter.allocate_tensors()
    for detail, values in zip(interpreter.get_input_details(), inputs, strict=True):
        interpreter.set_tensor(detail["index"], values)
    interpreter.invoke()
    return [interpreter.get_tensor(detail["index"]) for detail in interpreter.get_output_details()]


def noise(*shape):
    return np.random.default_rng(1).normal(size=shape).astype(np.float32)


def assert_same(actual, expected):
    for ours, theirs in zip(actual, expected, strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4 * np.abs(theirs.astype(float)).max() + 1e-6)


def converted(model, *inputs, **options):
    """Convert, and hold both the file and our own run of the model to onnxruntime."""
    inputs = inputs or [
        noise(*(size.dim_value or 3 for size in x.type.tensor_type.shape.dim)) for x in model.graph.input
    ]
    expected, source = in_onnxruntime(model, *inputs), frontend.import_model(model)
    assert_same(source.original(inputs).outputs, expected)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "layer .* stays in float")
        conversion = pipeline.convert_source(source, **options)
    assert_same(in_file(conversion.flatbuffer, *inputs), expected)
    return conversion


def kinds(content):
    return [op.kind for op in read(content).main.ops()]


def binary_layers(content):
    return {op.layer for op in read(content).main.ops() if op.kind in (*ops.CONVOLUTIONS, ops.LCE_BCONV)}
