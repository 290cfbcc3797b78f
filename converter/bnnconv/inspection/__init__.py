"""Describes a .tflite file, or a conversion, layer by layer."""

from typing import TYPE_CHECKING

from bnnconv.forwarding import attribute_finder

__all__ = ["PACKED", "Description", "Flow", "Layer", "StoredOp", "describe", "stored_ops"]

if TYPE_CHECKING:
    from bnnconv.inspection.description import PACKED, Description, Flow, Layer, StoredOp, describe, stored_ops
else:
    __getattr__ = attribute_finder(__name__)
