"""The paper's networks and augmentations."""

import numpy as np
import pytest

from bnnconv.frontend.keras import tf
from bnnconv.spec.training_settings import AUGMENTATION_NAMES, MODEL_NAMES
from bnnconv.training import Clip, add_clipping
from bnnconv.training.augmentation import AUGMENTATIONS, crop_and_flip, warp
from bnnconv.training.models import MODELS, builder
from training_models import images, layers_of


def test_the_command_line_offers_them_all():
    assert (tuple(MODELS), tuple(AUGMENTATIONS)) == (MODEL_NAMES, AUGMENTATION_NAMES)


@pytest.mark.parametrize(
    ("name", "channels"),
    [
        ("vgg-small", [128, 256, 256, 512, 512]),
        ("vgg-11", [128, 256, 256, 512, 512, 512, 512]),
        ("resnet-18", [64] * 4 + [128] * 4 + [256] * 4 + [512] * 4),
    ],
)
def test_binary_layers_at_an_eighth_of_the_width(name, channels):
    model = add_clipping(MODELS[name]((28, 28, 1), 7, 0.125))
    assert [8 * clip.output_shape[-1] for clip in layers_of(model, Clip)] == channels
    assert model.output_shape == (None, 7)


def test_the_activation_before_the_classifier():
    for name in ("vgg-small", "vgg-11"):
        for activation, expected in ((None, [-1, 1]), ("relu", [0, 3])):
            layer = builder(name, (8, 8, 1), 2, 0.05, activation)().layers[-3]
            assert layer.activation(tf.constant([-3.0, 3.0])).numpy().tolist() == expected
    with pytest.raises(ValueError, match="only the VGG"):
        builder("resnet-18", (8, 8, 1), 2, 0.05, "relu")


def test_crop_and_flip_takes_windows_of_the_padded_image():
    image = images((8, 10, 2), count=1)
    padded = np.pad(image[0], [(4, 4), (4, 4), (0, 0)])
    windows = {padded[y : y + 8, x : x + 10][:, ::way].tobytes() for y in range(9) for x in range(9) for way in (1, -1)}
    results = crop_and_flip(tf.repeat(image, 2000, axis=0), tf.constant([0, 1])).numpy()
    assert {result.tobytes() for result in results} == windows


def test_warp_moves_the_centre_by_about_a_tenth_at_most():
    spot = np.zeros((200, 32, 32, 1), np.float32)
    spot[:, 15:17, 15:17] = 1
    warped = warp(tf.constant(spot), tf.constant([0, 1])).numpy()[..., 0]
    for profile in (warped.sum(axis=1), warped.sum(axis=2)):
        shifts = profile @ np.arange(32) / profile.sum(axis=1) - 15.5
        assert 3 < np.abs(shifts).max() < 4.5
        assert abs(shifts.mean()) < 0.5
