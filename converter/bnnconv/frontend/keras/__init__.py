"""TensorFlow and the Keras 2 that Larq needs. Importing this module imports them."""

import os
import sys

if "tensorflow" not in sys.modules:
    os.environ.setdefault("TF_USE_LEGACY_KERAS", "1")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

try:
    import tensorflow as tf
    import tf_keras as keras
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"Keras models need TensorFlow and Larq, and {error.name} is not installed. "
        'Install the convert extra: pip install ".[convert]" in the bnnconv source folder.',
        name=error.name,
    ) from error

__all__ = ["keras", "tf"]
