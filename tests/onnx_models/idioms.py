"""Small networks in the idioms of PyTorch's binary networks. Run this file to write `stored/` again.

The idioms are those of Bi-Real Net (Liu et al., 2018), IR-Net (Qin et al., 2020), ReActNet (Liu et al., 2020) and
Brevitas.
"""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np
import onnx
import torch
from torch import nn
from torch.nn import functional

SHAPE = (3, 16, 16)


class PolynomialSign(nn.Module):
    """Bi-Real Net's sign. The masks shape its gradient, and cancel in the forward pass only to rounding."""

    def forward(self, x):
        smooth = -(x < -1).float() + (x * x + 2 * x) * (1 - (x < -1).float())
        smooth = smooth * (x < 0).float() + (2 * x - x * x) * (1 - (x < 0).float())
        smooth = smooth * (x < 1).float() + (1 - (x < 1).float())
        return torch.sign(x).detach() - smooth.detach() + smooth


class ScaledSignConv(nn.Conv2d):
    """Weights of ± each output's mean magnitude."""

    def __init__(self, inputs, outputs, size=3, stride=1):
        super().__init__(inputs, outputs, size, stride, size // 2, bias=False)

    def forward(self, x):
        scale = self.weight.abs().mean(3, keepdim=True).mean(2, keepdim=True).mean(1, keepdim=True)
        clipped = self.weight.clamp(-1, 1)
        weights = (scale * self.weight.sign()).detach() - clipped.detach() + clipped
        return functional.conv2d(x, weights, None, self.stride, self.padding)


class BiRealBlock(nn.Module):
    def __init__(self, inputs, outputs, stride):
        super().__init__()
        self.sign = PolynomialSign()
        self.binary = ScaledSignConv(inputs, outputs, stride=stride)
        self.norm = nn.BatchNorm2d(outputs)
        self.shortcut = nn.Identity()
        if stride > 1:
            widen = nn.Conv2d(inputs, outputs, 1, bias=False)
            self.shortcut = nn.Sequential(nn.AvgPool2d(2), widen, nn.BatchNorm2d(outputs))

    def forward(self, x):
        return self.norm(self.binary(self.sign(x))) + self.shortcut(x)


def head(channels, classes):
    return [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, classes)]


def bireal(widths=(8, 16), depth=2, classes=5):
    """With widths of 64 to 512 and a depth of 4, it is the ResNet-18."""
    steps = [nn.Conv2d(3, widths[0], 7, 2, 3, bias=False), nn.BatchNorm2d(widths[0]), nn.MaxPool2d(3, 2, 1)]
    for before, width in zip((widths[0], *widths), widths, strict=False):
        steps += [
            BiRealBlock(before, width, width // before),
            *(BiRealBlock(width, width, 1) for _ in range(depth - 1)),
        ]
    return nn.Sequential(*steps, *head(widths[-1], classes))


class Sign(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return torch.sign(x)

    @staticmethod
    def backward(context, gradient):
        return gradient


class BalancedConv(nn.Conv2d):
    """IR-Net's: the weights are centred and standardised, and scaled by a power of two."""

    def forward(self, x):
        count = len(self.weight)
        weights = self.weight - self.weight.view(count, -1).mean(-1).view(count, 1, 1, 1)
        weights = weights / weights.view(count, -1).std(-1).view(count, 1, 1, 1)
        exponent = (torch.log(weights.abs().view(count, -1).mean(-1)) / math.log(2)).round()
        scale = torch.pow(torch.full((count,), 2.0), exponent).view(count, 1, 1, 1)
        return functional.conv2d(Sign.apply(x), Sign.apply(weights) * scale, None, self.stride, self.padding)


class IrBlock(nn.Module):
    def __init__(self, inputs, outputs, stride):
        super().__init__()
        self.binary = BalancedConv(inputs, outputs, 3, stride, 1, bias=False)
        self.norm = nn.BatchNorm2d(outputs)
        self.added = (outputs - inputs) // 2

    def forward(self, x):
        shortcut = functional.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, self.added, self.added)) if self.added else x
        return functional.hardtanh(self.norm(self.binary(x)) + shortcut)


def irnet():
    stem = [nn.Conv2d(3, 8, 3, 1, 1, bias=False), nn.BatchNorm2d(8), nn.Hardtanh()]
    blocks = [IrBlock(8, 8, 1), IrBlock(8, 16, 2), IrBlock(16, 16, 1)]
    return nn.Sequential(*stem, *blocks, nn.AvgPool2d(8), nn.Flatten(), nn.BatchNorm1d(16), nn.Linear(16, 5))


class Shift(nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.bias = nn.Parameter(0.2 * torch.randn(1, channels, 1, 1))

    def forward(self, x):
        return x + self.bias.expand_as(x)


def shifted_prelu(channels):
    return nn.Sequential(Shift(channels), nn.PReLU(channels), Shift(channels))


class ReActBlock(nn.Module):
    """A block that widens runs two 1x1 layers on one sign, and joins them."""

    def __init__(self, inputs, outputs, stride):
        super().__init__()
        self.signs = nn.ModuleList(nn.Sequential(Shift(inputs), PolynomialSign()) for _ in range(2))
        self.binary = nn.Sequential(ScaledSignConv(inputs, inputs, 3, stride), nn.BatchNorm2d(inputs))
        self.binary_halves = nn.ModuleList(
            nn.Sequential(ScaledSignConv(inputs, inputs, 1), nn.BatchNorm2d(inputs)) for _ in range(outputs // inputs)
        )
        self.pool = nn.AvgPool2d(2) if stride > 1 else nn.Identity()
        self.activations = nn.ModuleList([shifted_prelu(inputs), shifted_prelu(outputs)])

    def forward(self, x):
        x = self.activations[0](self.binary(self.signs[0](x)) + self.pool(x))
        signs = self.signs[1](x)
        return self.activations[1](torch.cat([half(signs) + x for half in self.binary_halves], 1))


def reactnet(widths=(8, 16, 32, 32), classes=5):
    steps = [nn.Conv2d(3, widths[0], 3, 2, 1, bias=False), nn.BatchNorm2d(widths[0])]
    for i, (before, width) in enumerate(pairwise(widths)):
        steps.append(ReActBlock(before, width, 2 if i and width > before else 1))
    return nn.Sequential(*steps, *head(widths[-1], classes))


class BrevitasNet(nn.Module):
    def __init__(self):
        from brevitas import nn as qnn
        from brevitas import quant

        super().__init__()
        weights = {"bias": False, "weight_quant": quant.SignedBinaryWeightPerTensorConst}

        def sign():
            return qnn.QuantIdentity(act_quant=quant.SignedBinaryActPerTensorConst)

        self.stem = nn.Sequential(qnn.QuantIdentity(), qnn.QuantConv2d(3, 8, 3, **weights), nn.BatchNorm2d(8), sign())
        self.binary = qnn.QuantConv2d(8, 12, 3, padding=1, **weights)
        self.between = nn.Sequential(nn.BatchNorm2d(12), sign(), nn.MaxPool2d(2))
        self.binary_dense = nn.Sequential(qnn.QuantLinear(12 * 7 * 7, 16, **weights), nn.BatchNorm1d(16), sign())
        self.binary_classes = qnn.QuantLinear(16, 5, **weights)

    def forward(self, x):
        x = self.between(self.binary(self.stem(x)))
        return self.binary_classes(self.binary_dense(x.view(x.shape[0], -1)))


NETWORKS = {"bireal": bireal, "irnet": irnet, "reactnet": reactnet, "brevitas": BrevitasNet}


def as_if_trained(make, shape=SHAPE):
    """Build a network whose batch norms have real statistics, offsets and some negative scales."""
    torch.manual_seed(0)
    model = make()
    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm1d | nn.BatchNorm2d):
            layer.momentum = 1.0
            nn.init.normal_(layer.weight, 0.5, 0.5)
            nn.init.normal_(layer.bias, 0, 0.3)
        elif isinstance(layer, nn.PReLU):
            nn.init.normal_(layer.weight, 0.2, 0.3)
    with torch.no_grad():
        model(torch.randn(8 if shape == SHAPE else 2, *shape))
    return model.eval()


def without_notes(model):
    """The exporters' stack traces are most of a file, and name the machine's folders."""
    for part in (
        model,
        model.graph,
        *model.graph.node,
        *model.graph.initializer,
        *model.graph.input,
        *model.graph.output,
    ):
        part.ClearField("metadata_props")
        part.ClearField("doc_string")
    model.graph.ClearField("value_info")
    return model


def store(folder):
    """Brevitas's own export needs the onnxoptimizer package."""
    from brevitas.export import export_qonnx

    x = torch.from_numpy(np.random.default_rng(0).normal(size=(4, *SHAPE)).astype(np.float16)).float()
    outputs = {}
    for name, make in NETWORKS.items():
        model = as_if_trained(make)
        outputs[name] = model(x).detach().numpy()
        for exporter, dynamo in (("script", False), ("dynamo", True)):
            path = folder / f"{name}_{exporter}.onnx"
            if name == "brevitas":
                export_qonnx(model, args=(x[:1],), export_path=str(path), dynamo=dynamo)
            else:
                torch.onnx.export(model, (x[:1],), path, dynamo=dynamo, external_data=False)
            onnx.save(without_notes(onnx.load(path)), path)
            path.with_suffix(".onnx.data").unlink(missing_ok=True)
    np.savez_compressed(folder / "outputs.npz", x=x.numpy().astype(np.float16), **outputs)


if __name__ == "__main__":
    store(Path(__file__).with_name("stored"))
