"""larq-zoo's ImageNet models convert, leave no binary layer in float, and match Keras block by block.

All twelve take several minutes, so by default three run that differ most. BNNCONV_WHOLE_ZOO=1 runs them all.
"""

import os
import warnings

import pytest

import bnnconv
import zoo
from bnnconv.inspection import describe
from comparison.against_keras import check_against_keras

USUAL = ["QuickNetSmall", "RealToBinaryNet", "XNORNet"]


def is_binary(layer):
    quantizers = [getattr(layer, f"{part}_quantizer", None) for part in ("input", "kernel")]
    return all(getattr(quantizer, "precision", None) == 1 for quantizer in quantizers)


@pytest.mark.parametrize("name", zoo.TIMED + zoo.OTHERS if os.environ.get("BNNCONV_WHOLE_ZOO") else USUAL)
def test_zoo(name):
    model = zoo.build(name)
    with warnings.catch_warnings():
        warnings.simplefilter("error", bnnconv.ConversionWarning)
        content = bnnconv.convert(model)
    wanted = {layer.name for layer in model.layers if is_binary(layer)}
    assert len(wanted) > 4 or name == "DoReFaNet"
    assert {layer.name for layer in describe(bnnconv.Interpreter(content), content).layers if layer.is_binary} == wanted
    assert check_against_keras(model, content, zoo.images(1, seed=1), exactly=True) is None
