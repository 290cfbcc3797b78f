"""Each of our ops in the converted file equals its Keras layers bit for bit."""

import numpy as np
import pytest

import bnnconv
import zoo
from bnnconv.frontend.keras import keras, tf
from bnnconv.graph import Graph, Model, read, write
from bnnconv.spec import ops
from bnnconv.training import add_clipping, quantize_batch_norm, resnet18, vgg_small
from bnnconv.training.network import Network
from bnnconv.training.roles import Role, Roles
from networks import convert_quietly, kinds
from training_models import BLOCKS, L, batch_norm, binary, hard_tanh, images, model_of, residual, settle

EXACT = (*ops.CONVOLUTIONS, ops.RESCALE)


def int8_results(graph, image):
    """The raw output of each op that writes int8, when the whole file runs."""
    writers = [op for op in graph.ops() if op.output.dtype == np.int8]
    interpreter = bnnconv.Interpreter(write(Model([Graph(graph.inputs, [op.output for op in writers])])))
    interpreter.set_tensor(interpreter.get_input_details()[0]["index"], image)
    interpreter.invoke()
    results = (interpreter.get_tensor(details["index"]) for details in interpreter.get_output_details())
    return dict(zip(writers, results, strict=True))


def distances(model, graph, image):
    """For each op that writes int8, the largest difference in steps from the Keras tensor that it stands for.

    Keras carries on from the file's tensor, so each block gets the same input in both, whatever a builtin rounded.
    """
    results, network, roles = int8_results(graph, image), Network(model), Roles()
    tensors, steps, found = {network.inputs[0]: image}, {}, {}
    for call in network.calls():
        value = call.outputs[0]
        tensors[value] = call.apply(tensors)[0]
        if roles[call] is Role.QUANTIZED:
            steps[value] = call.layer.step
        elif roles[call] in (Role.CLAMP, Role.SELECT, Role.RESHAPE) and call.inputs[0] in steps:
            steps[value] = steps[call.inputs[0]]
        else:
            continue
        expected = tensors[value].numpy() / steps[value]
        for op, actual in results.items():
            if op not in found and actual.shape == expected.shape and np.abs(actual - expected).max() <= 1:
                copies = [other for other in results if np.array_equal(results[other], actual)]
                found |= dict.fromkeys(copies, np.abs(actual - expected).max())
                tensors[value] = actual.astype(np.float32) * steps[value]
                break
    return {op: found.get(op, np.inf) for op in results}


def assert_bit_for_bit(model, data, convolutions):
    quantized = quantize_batch_norm(model, data)
    graph = read(convert_quietly(quantized)).main
    all_ops = graph.ops()
    binary_layers = [op for op in all_ops if op.kind in ops.CONVOLUTIONS]
    assert len(binary_layers) == convolutions

    after_first = {binary_layers[0].output}
    for op in all_ops[: all_ops.index(binary_layers[-1]) + 1]:
        if op in binary_layers or after_first.intersection(op.inputs):
            after_first.add(op.output)
            assert op.output.dtype != np.float32, f"{op.kind} {op.output.name} is a float op in the trunk"

    found = distances(quantized, graph, data[:1])
    assert all(found[op] == 0 for op in found if op.kind in EXACT), found
    assert all(found[op] <= 1 for op in found if op.kind in (ops.QUANTIZE, "CONV_2D", "AVERAGE_POOL_2D")), found
    return [op.kind for op in all_ops]


@pytest.mark.parametrize("name", BLOCKS)
def test_each_kind_of_block(name):
    model = add_clipping(model_of(BLOCKS[name]))
    assert_bit_for_bit(
        model, images(), sum("quant_" in layer.name and "clip" not in layer.name for layer in model.layers)
    )


def dense_block(x):
    return L.Concatenate()([x, binary()(batch_norm(x))])


def improved(x):
    """MeliusNet's block, which adds to the newest channels of a concatenation."""
    return tf.concat([x[..., :-8], x[..., -8:] + binary()(batch_norm(x))], axis=-1)


def widened(x):
    shortcut = tf.pad(x[:, ::2, ::2], [[0, 0], [0, 0], [0, 0], [4, 4]])
    return batch_norm(binary(16, strides=2)(x)) + shortcut


BETWEEN_BLOCKS = {
    "transition": (lambda x: L.Conv2D(8, 1)(L.ReLU()(L.MaxPool2D()(batch_norm(dense_block(x))))), 1),
    "rectified average": (lambda x: L.AveragePooling2D(3, 1, "same")(L.ReLU()(L.MaxPool2D()(residual(x)))), 1),
    "hard tanh": (lambda x: hard_tanh(residual(hard_tanh(residual(x)))), 2),
    "hard tanh of the increment": (lambda x: x + hard_tanh(batch_norm(binary()(x))), 1),
    "relu6": (lambda x: residual(L.ReLU(6.0)(L.Conv2D(8, 1, activation="relu6")(residual(x)))), 2),
    "a bound between two steps": (lambda x: residual(hard_tanh(y := residual(100 * x))) + y, 2),
    "sliced channels": (lambda x: improved(dense_block(x)), 2),
    "sliced and padded shortcut": (lambda x: widened(residual(x)), 2),
    "upsampling": (lambda x: x + L.UpSampling2D()(residual(L.MaxPool2D()(x))), 1),
}


@pytest.mark.filterwarnings("error::bnnconv.ConversionWarning")
@pytest.mark.parametrize("name", BETWEEN_BLOCKS)
def test_what_stands_between_blocks(name):
    body, convolutions = BETWEEN_BLOCKS[name]
    assert_bit_for_bit(add_clipping(model_of(lambda x: dense_block(body(x)))), images(), convolutions + 1)


@pytest.mark.filterwarnings("error::bnnconv.ConversionWarning")
@pytest.mark.parametrize("activation", ["relu", "relu6", "hard_tanh"])
def test_an_activation_after_the_addition_costs_no_pass(activation):
    model = add_clipping(
        model_of(lambda x: residual(L.Activation(activation)(x + batch_norm(binary()(batch_norm(x))))))
    )
    quantized = quantize_batch_norm(model, images())
    flatbuffer = convert_quietly(quantized)
    assert ops.RESCALE not in kinds(flatbuffer)
    np.testing.assert_array_equal(bnnconv.Interpreter(flatbuffer).predict(images()), quantized(images()))


def test_two_inputs_through_shared_layers():
    inputs = {name: keras.Input((6, 6, 8), name=name) for name in ("right", "left")}
    data = {"right": images((6, 6, 8)), "left": images((6, 6, 8), seed=1)}
    convolution, norm = binary(), L.BatchNormalization()
    joined = L.Add()([x + norm(convolution(x)) for x in inputs.values()])
    quantized = quantize_batch_norm(add_clipping(settle(keras.Model(inputs, residual(joined)), data)), data)
    np.testing.assert_array_equal(bnnconv.Interpreter(convert_quietly(quantized)).predict(data), quantized(data))


def test_wide_sums_with_no_clip():
    model = model_of(lambda x: x + batch_norm(binary(256)(x)), channels=256)
    assert ops.BCONV in assert_bit_for_bit(model, images(), 1)


def test_resnet18():
    data = images((32, 32, 3), count=4)
    found = assert_bit_for_bit(add_clipping(settle(resnet18(width=0.5), data)), data, 16)
    assert found.count(ops.BCONV_SAT) == 16
    assert ops.RESCALE not in found, "a block took more than one pass"


@pytest.mark.parametrize(("name", "convolutions"), [("BinaryResNetE18", 16), ("BinaryDenseNet28", 23)])
def test_zoo(name, convolutions):
    found = assert_bit_for_bit(add_clipping(zoo.build(name)), zoo.images(2), convolutions)
    assert found.count(ops.BCONV_SAT) == convolutions


def test_vgg_small_passes_only_bits():
    data = images((32, 32, 3), count=4)
    model = quantize_batch_norm(add_clipping(settle(vgg_small(width=0.25), data)), data)
    flatbuffer = convert_quietly(model)
    outputs = [op.output.dtype for op in read(flatbuffer).main.ops() if op.kind == ops.BCONV_SAT]
    assert outputs[:-1] == [np.int32] * 4
    np.testing.assert_allclose(bnnconv.Interpreter(flatbuffer).predict(data), model(data), atol=1e-4)
