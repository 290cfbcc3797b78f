"""Bi-Real Net as Larq spells it. `python -m onnx_models.twins FOLDER` writes the ResNet-18 of both frameworks."""

import sys
from pathlib import Path

import bnnconv
from networks import layers, lq, tf

RESNET_18 = {"widths": (64, 128, 256, 512), "depth": 4, "classes": 1000}


def keras_bireal(size, widths=(8, 16), depth=2, classes=5):
    """It pads as Keras does, which costs no more than PyTorch's way."""

    def norm(x):
        scale, offset = (tf.keras.initializers.RandomNormal(mean, 0.3) for mean in (0.5, 0))
        return layers.BatchNormalization(gamma_initializer=scale, beta_initializer=offset)(x)

    image = layers.Input((size, size, 3), batch_size=1)
    x = layers.MaxPool2D(3, 2, "same")(norm(layers.Conv2D(widths[0], 7, 2, "same", use_bias=False)(image)))
    for width in (width for width in widths for _ in range(depth)):
        stride, shortcut = width // x.shape[-1], x
        if stride > 1:
            shortcut = norm(layers.Conv2D(width, 1, use_bias=False)(layers.AvgPool2D(2)(x)))
        quantizers = {"input_quantizer": "approx_sign", "kernel_quantizer": "magnitude_aware_sign"}
        x = norm(lq.layers.QuantConv2D(width, 3, stride, "same", use_bias=False, **quantizers)(x)) + shortcut
    return tf.keras.Model(image, layers.Dense(classes)(layers.GlobalAvgPool2D()(x)))


def write_resnets(folder):
    import torch

    from onnx_models import idioms

    folder.mkdir(parents=True, exist_ok=True)
    module = idioms.as_if_trained(lambda: idioms.bireal(**RESNET_18), (3, 224, 224))
    torch.onnx.export(module, (torch.zeros(1, 3, 224, 224),), folder / "resnet18.onnx", dynamo=False)
    (folder / "pytorch.tflite").write_bytes(bnnconv.convert(folder / "resnet18.onnx", channels_last=True))
    (folder / "keras.tflite").write_bytes(bnnconv.convert(keras_bireal(224, **RESNET_18)))


if __name__ == "__main__":
    write_resnets(Path(sys.argv[1]))
