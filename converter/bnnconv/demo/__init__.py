"""A small residual network trained on Fashion-MNIST by `recipe.py`, and some test images."""

from pathlib import Path

MODEL = Path(__file__).with_name("fashion_mnist.keras")
IMAGES = Path(__file__).with_name("fashion_mnist_sample.npz")  # uint8 `images` and `labels`; see FASHION_MNIST_LICENSE
