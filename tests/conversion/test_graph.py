"""The graph and the fixed-point format, with no TensorFlow."""

import numpy as np
import pytest

from bnnconv import ConversionError
from bnnconv.graph import Graph, Op, Quantization, Tensor, build, check, constant, read, write
from bnnconv.spec import fixed_point, ops


def image():
    return Tensor("image", np.float32, (None, 4, None, 3))


def test_a_graph_survives_the_file():
    x = image()
    weights = constant([[1, -2, 3]], np.int8, Quantization.of([0.5, 0.25, 2], axis=1))
    scaled = build.elementwise("MUL", x, Op("DEQUANTIZE", [weights], [weights.like(dtype=np.float32)]).output)
    content = write(Graph([x], [build.threshold(scaled, [0, 1, 2], [True, False, False]).of_layer("é <b>")]))
    dequantize, multiply, threshold = read(content).main.ops()
    assert multiply[0].shape == x.shape
    assert dequantize[0].quantization.scale.tolist() == [0.5, 0.25, 2]
    assert (threshold.kind, threshold.layer, threshold["flip"].value.tolist()) == (ops.THRESHOLD, "é <b>", [1])
    assert content.index(np.float32([0, 1, 2]).tobytes()) % 16 == 0
    assert write(read(content)) == content


def test_replacing_a_tensor_drops_what_only_it_needed():
    x = image()
    shared = build.elementwise("NEG", x)
    old = build.elementwise("ABS", build.elementwise("EXP", shared))
    graph = Graph([x], [build.elementwise("ADD", old, old), build.elementwise("RELU", shared)])
    graph.replace(old, x)
    check(graph)
    assert [op.kind for op in graph.ops()] == ["ADD", "NEG", "RELU"]
    assert graph.only_consumer(shared).kind == "RELU"


def test_a_long_chain_needs_no_recursion():
    y = x = image()
    for _ in range(5000):
        y = build.elementwise("NEG", y)
    assert len(Graph([x], [y]).ops()) == 5000


def test_a_cycle_and_a_missing_source_are_refused():
    x = image()
    y = build.elementwise("ADD", x, x)
    with pytest.raises(ConversionError, match="nothing computes tensor 'image'"):
        check(Graph([], [y]))
    y.producer.set_input(1, build.elementwise("NEG", y))
    with pytest.raises(ConversionError, match="cycle"):
        check(Graph([x], [y]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"stride_width": 1 << 20}, "stride_width is 1048576; the limit"),
        ({"channels": 4000}, "last axis is 3, for 4000 channels"),
    ],
)
def test_options_that_would_size_a_huge_array_are_refused(options, cause):
    x, ones = image(), np.ones(3, np.float32)
    constants = {"filter": np.zeros((3, 1), np.int32), "multiplier": ones, "offset": ones}
    y = build.custom(ops.BCONV, x.like(), {"channels": 3} | options, input=x, **constants)
    with pytest.raises(ConversionError, match=cause):
        read(write(Graph([x], [y])))


@pytest.mark.parametrize("largest", [9, 127, 128, 4608, 70_000])
@pytest.mark.parametrize("steepest", [0.03, 0.25, 1.0, 16.0])  # a power of two overflows the paper's range rule
def test_fixed_point_is_within_a_step_of_its_line(largest, steepest):
    rng = np.random.default_rng(0)
    slope = steepest * np.append(rng.uniform(0.5, 1, 20) * rng.choice([-1, 1], 20), [1, -1, 0])
    intercept = rng.uniform(-100, 100, len(slope))
    sums = np.arange(-largest, largest + (largest != 128))[:, None]
    exact = np.clip(np.floor(sums * slope + intercept), -255, 255)
    errors = np.clip(fixed_point.fit(slope, intercept, largest)(sums), -255, 255) - exact
    assert np.abs(errors).max() <= 1
    assert np.mean(errors != 0) < 0.05


def test_an_exact_fit_rounds_nothing():
    sums, slope, intercept = np.arange(-127, 128)[:, None], np.array([0.375, -1.5]), np.array([0.5, -3.25])
    np.testing.assert_array_equal(
        fixed_point.fit_exactly(slope, intercept, 127)(sums), np.floor(sums * slope + intercept)
    )
    assert fixed_point.fit_exactly(slope + 1e-6, intercept, 127) is None
