"""Sizes past which a model is refused before any pass works on it. The runtime's are the same."""

from bnnconv.spec.records import MAX_CHANNELS, MAX_WINDOW

__all__ = ["MAX_CHANNELS", "MAX_ELEMENTS", "MAX_FILE_BYTES", "MAX_WINDOW"]

MAX_FILE_BYTES = (1 << 31) - (1 << 24)  # a flatbuffer's offsets have 31 bits
MAX_ELEMENTS = 1 << 31  # in one tensor
