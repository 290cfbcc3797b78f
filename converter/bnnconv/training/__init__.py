"""The training scheme of Vorabbi, Maltoni and Santi, and their models. Importing this imports TensorFlow."""

from bnnconv.training.clipping import add_clipping, clipped_share
from bnnconv.training.layers import Clip, Requantize, RoundToStep
from bnnconv.training.models import resnet18, vgg11, vgg_small
from bnnconv.training.quantization import quantize_batch_norm

__all__ = [
    "Clip",
    "Requantize",
    "RoundToStep",
    "add_clipping",
    "clipped_share",
    "quantize_batch_norm",
    "resnet18",
    "vgg11",
    "vgg_small",
]
