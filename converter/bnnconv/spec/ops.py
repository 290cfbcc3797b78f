"""The names, inputs and options of our ops. docs/format.md says what they mean."""

FORMAT_VERSION = 1
LAYER_NAMES = "bnnconv.layers"  # a metadata entry

BCONV = "BConv2d"
BCONV_SAT = "BConv2dInt8Sat"
THRESHOLD = "BThreshold"
MAX_POOL = "BMaxPool2d"
RESHAPE = "BReshape"
UNPACK = "BUnpack"
QUANTIZE = "BQuantize"
DEQUANTIZE = "BDequantize"
RESCALE = "BRescale"
UNFOLD = "BUnfold"

CONVOLUTIONS = (BCONV, BCONV_SAT)
SUM_LIMIT = 127  # where BConv2dInt8Sat saturates

_CONV_INPUTS = ("input", "filter", "thresholds", "multiplier", "offset", "low", "high", "shortcut")
INPUTS: dict[str, tuple[str, ...]] = {
    BCONV: _CONV_INPUTS,
    BCONV_SAT: _CONV_INPUTS,
    THRESHOLD: ("input", "thresholds", "flip"),
    MAX_POOL: ("input", "minimum"),
    RESHAPE: ("input", "shape"),
    UNPACK: ("input",),
    QUANTIZE: ("input", "multiplier", "offset"),
    DEQUANTIZE: ("input", "multiplier", "offset"),
    RESCALE: ("input", "multiplier", "offset", "low", "high", "shortcut"),
    UNFOLD: ("input",),
}

LCE_BCONV = "LceBconv2d"
LCE_QUANTIZE = "LceQuantize"
LCE_DEQUANTIZE = "LceDequantize"
LCE_MAX_POOL = "LceBMaxPool2d"
LCE_OPS = (LCE_BCONV, LCE_QUANTIZE, LCE_DEQUANTIZE, LCE_MAX_POOL)
