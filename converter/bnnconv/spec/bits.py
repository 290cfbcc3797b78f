"""Packed bits: int32 words along the last axis, lowest bit first. A set bit is -1."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def words(channels: int) -> int:
    return -(-channels // 32)


def pack(negative: Array) -> Array:
    """Pack a boolean array that is true where the value is -1."""
    octets = np.packbits(negative, axis=-1, bitorder="little")
    padded = np.zeros((*octets.shape[:-1], 4 * words(negative.shape[-1])), np.uint8)
    padded[..., : octets.shape[-1]] = octets
    return padded.view("<i4")


def unpack(packed: Array, channels: int) -> Array:
    """The inverse of `pack`."""
    octets = np.ascontiguousarray(packed, "<i4").view(np.uint8)
    return np.unpackbits(octets, axis=-1, count=channels, bitorder="little").astype(bool)


def unpack_planes(packed: Array, channels: int) -> Array:
    """Return [..., planes, channels], from planes that lie one after another along the last axis."""
    return unpack(packed.reshape(*packed.shape[:-1], packed.shape[-1] // words(channels), words(channels)), channels)


def pack_planes(negative: Array) -> Array:
    """The inverse of `unpack_planes`."""
    *leading, planes, channels = negative.shape
    return pack(negative).reshape(*leading, planes * words(channels))
