"""The paper's augmentations, on whole batches scaled to [-1, 1]. Equal seeds give equal results."""

from __future__ import annotations

import math
from collections.abc import Callable

from bnnconv.frontend.keras import tf

Augmentation = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]

_CROP_PADDING = 4


def unchanged(images: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    return images


def flip(images: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """Mirrors half of the images."""
    mirrored = tf.random.stateless_uniform([tf.shape(images)[0], 1, 1, 1], seed) < 0.5
    return tf.where(mirrored, tf.reverse(images, axis=[2]), images)


def crop_and_flip(images: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """For CIFAR-10: pads each side with four zeros, crops at random to the first size, and flips."""
    crop_seed, flip_seed = tf.unstack(tf.random.split(seed))
    count, height, width, _ = tf.unstack(tf.shape(images))
    corners = tf.random.stateless_uniform([2, count, 1], crop_seed, 0, 2 * _CROP_PADDING + 1, tf.int32)
    padded = tf.pad(images, [[0, 0], [_CROP_PADDING] * 2, [_CROP_PADDING] * 2, [0, 0]])
    rows = tf.gather(padded, corners[0] + tf.range(height), axis=1, batch_dims=1)
    cropped = tf.gather(rows, corners[1] + tf.range(width), axis=2, batch_dims=1)
    return flip(tf.ensure_shape(cropped, images.shape), flip_seed)


def warp(images: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """For SVHN: up to 8 degrees of rotation, 5% of zoom, 10% of shift and 0.15 of shear."""
    count, size = tf.shape(images)[0], tf.shape(images)[1:3]
    height, width = tf.unstack(tf.cast(size, tf.float32))
    turn, zoom, right, down, shear = tf.unstack(tf.random.stateless_uniform([5, count], seed, -1.0, 1.0))
    angle, zoom, shear = math.radians(8) * turn, 1 + 0.05 * zoom, 0.15 * shear
    cos, sin = zoom * tf.cos(angle), zoom * tf.sin(angle)
    xx, xy, yx, yy = cos, shear * cos - sin, sin, shear * sin + cos
    centre_x, centre_y = (width - 1) / 2, (height - 1) / 2
    x0 = centre_x - xx * centre_x - xy * centre_y + 0.1 * width * right
    y0 = centre_y - yx * centre_x - yy * centre_y + 0.1 * height * down
    zero = tf.zeros_like(x0)
    warped = tf.raw_ops.ImageProjectiveTransformV3(
        images=images,
        transforms=tf.stack([xx, xy, x0, yx, yy, y0, zero, zero], axis=1),
        output_shape=size,
        fill_value=0.0,
        interpolation="BILINEAR",
        fill_mode="NEAREST",
    )
    return tf.ensure_shape(warped, images.shape)


AUGMENTATIONS: dict[str, Augmentation] = {"none": unchanged, "flip": flip, "crop-flip": crop_and_flip, "warp": warp}
