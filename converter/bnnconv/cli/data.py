"""Samples for a command: from an .npy or .npz file, from a folder of images, or random."""

import argparse
import itertools
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bnnconv.runtime.arrays import OpenShape, as_batches, noise, spread
from bnnconv.spec.bits import Array

Inputs = Sequence[tuple[str, OpenShape]]

# What each scaling subtracts from a pixel of 0 to 255, and then divides by.
_SCALINGS: dict[str, tuple[Any, Any]] = {
    "raw": (0.0, 1.0),
    "unit": (0.0, 255.0),
    "signed": (127.5, 127.5),
    "imagenet": ((123.675, 116.28, 103.53), (58.395, 57.12, 57.375)),
}
_SCALING_HELP = "raw (0 to 255), unit (0 to 1), signed (-1 to 1) or imagenet (its mean and deviation)"
_DEFAULT_SIZE = 128
_MAX_VALUES = 1 << 28  # of one input's samples


def add_data_arguments(parser: argparse.ArgumentParser, *flags: str, purpose: str) -> None:
    forms = "an .npy or .npz file, or a folder of images"
    parser.add_argument(*flags, dest="data", type=Path, metavar="PATH", help=f"{purpose}: {forms}")
    parser.add_argument("--key", metavar="NAME", help="which array of an .npz file to use")
    parser.add_argument("--scaling", choices=_SCALINGS, metavar="NAME", help=f"of the pixels: {_SCALING_HELP}")


def add_size_argument(parser: argparse.ArgumentParser) -> None:
    text = f"for a model whose height or width is open, such as 240x320 (default: {_DEFAULT_SIZE})"
    parser.add_argument("--size", type=_sizes, default=[_DEFAULT_SIZE], metavar="HxW", help=text)


def positive(text: str) -> int:
    if not re.fullmatch(r"0*[1-9][0-9]{0,8}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text)


def duration(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")


def _sizes(text: str) -> list[int]:
    return [positive(part) for part in text.lower().split("x")]


def _closed(shape: OpenShape, sizes: Sequence[int], batch: int = 1) -> tuple[int, ...]:
    """Fill the open axes of a shape: the first with `batch`, and the others with `sizes` in turn."""
    fillers = itertools.cycle(sizes)
    return tuple(size if size is not None else next(fillers) if axis else batch for axis, size in enumerate(shape))


def _limited(shapes: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    if max(map(math.prod, shapes), default=0) > _MAX_VALUES:
        raise ValueError(f"inputs of shape {shapes} are too large: the limit is {_MAX_VALUES} values")
    return shapes


def random_samples(
    inputs: Inputs, types: Sequence[Any], count: int, sizes: Sequence[int], scaling: str | None
) -> list[Array]:
    """Noise of the inputs' types or, given a scaling, images of noise."""
    rng = np.random.default_rng(0)
    shapes = _limited([(count, *_closed(shape, sizes)[1:]) for _, shape in inputs])
    if scaling:
        return [_scaled(rng.integers(0, 256, shape, np.uint8), scaling) for shape in shapes]
    return [noise(rng, shape, dtype) for shape, dtype in zip(shapes, types, strict=True)]


def fill_with_noise(interpreter: Any, sizes: Sequence[int], batch: int = 1) -> None:
    """Size an interpreter's inputs, give them noise of their own types, and run it once."""
    rng, inputs = np.random.default_rng(0), interpreter.get_input_details()
    shapes = _limited([_closed(shape, sizes, batch) for shape in interpreter.input_shapes])
    if batch > 1 and any(shape[:1] != (batch,) for shape in shapes):
        raise ValueError(f"the model's batch size is fixed, so it cannot be {batch}")
    try:
        for details, shape in zip(inputs, shapes, strict=True):
            if shape != tuple(details["shape"]):
                interpreter.resize_tensor_input(details["index"], shape)
        interpreter.allocate_tensors()
        for details, shape in zip(inputs, shapes, strict=True):
            interpreter.set_tensor(details["index"], noise(rng, shape, details["dtype"]))
        interpreter.invoke()
    except RuntimeError as error:
        raise ValueError(f"the model cannot be run on inputs of shape {shapes}: {error}") from error


def load_samples(path: Path, inputs: Inputs, limit: int, key: str | None, scaling: str | None) -> list[Array]:
    """Return real values for each input: at most `limit` samples, spread evenly."""
    if path.is_dir():
        if not scaling:
            raise ValueError(f"images need --scaling, to say what the model was trained on: {_SCALING_HELP}")
        return [_scaled(_read_images(path, inputs, limit), scaling)]
    arrays = _read_arrays(path, inputs, key)
    for index, (array, (_, shape)) in enumerate(zip(arrays, inputs, strict=True)):
        has_batch = array.ndim >= len(shape) or (shape[-1] == 1 and array.shape[1:] == tuple(shape[1:-1]))
        if has_batch and array.size > _MAX_VALUES:  # too large to read and check whole
            arrays[index] = array[spread(len(array), limit)]
    by_name = {name: array for (name, _), array in zip(inputs, arrays, strict=True)}
    batches = [batch[spread(len(batch), limit)] for batch in as_batches(by_name, inputs, str(path))]
    if not scaling and any(batch.dtype == np.uint8 and batch.max() > 1 for batch in batches):
        warnings.warn(f"{path} holds bytes, which go in as 0 to 255; --scaling changes that", stacklevel=2)
    return [_scaled(batch, scaling or "raw") for batch in batches]


def _has_channels_first(shape: OpenShape) -> bool:
    return len(shape) == 4 and shape[1] in (1, 3) and shape[3] not in (1, 3)


def _scaled(pixels: Array, scaling: str) -> Array:
    centre, width = (np.array(value, np.float32) for value in _SCALINGS[scaling])
    if centre.ndim and _has_channels_first(pixels.shape):
        return np.moveaxis(_scaled(np.moveaxis(pixels, 1, -1), scaling), -1, 1)
    if centre.ndim and pixels.shape[-1] != len(centre):
        raise ValueError(f"--scaling {scaling} is for {len(centre)} channels, and the model takes {pixels.shape[-1]}")
    return np.asarray((pixels.astype(np.float32) - centre) / width)


def _read_arrays(path: Path, inputs: Inputs, key: str | None) -> list[Array]:
    with path.open("rb") as file:
        if not file.read(6).startswith((b"\x93NUMPY", b"PK")):
            raise ValueError(f"{path} is not an .npy or .npz file; for images, give their folder")
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(stored, np.ndarray):
            arrays = {"": stored}
        else:
            with stored:
                arrays = {
                    name: np.asarray(stored[name]) for name in ([key] if key and key in stored.files else stored.files)
                }
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} is corrupt, or holds something other than arrays of numbers ({error})") from error
    if key and key not in arrays:
        raise ValueError(f"{path} has no array {key!r}" + (f"; it has {list(arrays)}" if any(arrays) else ""))
    return [arrays[name] for name in _choose(path, arrays, inputs)]


def _choose(path: Path, arrays: dict[str, Array], inputs: Inputs) -> list[str]:
    """Return the name of each input's array."""
    names = [name for name, _ in inputs]
    unnamed = [f"arr_{index}" for index in range(len(names))]
    if set(names) <= set(arrays):
        return names
    if len(names) > 1:
        if set(arrays) == set(unnamed):
            return unnamed
        raise ValueError(f"the model has several inputs, so {path} must be an .npz file with the arrays {names}")
    fitting = list(arrays) if len(arrays) == 1 else [name for name in arrays if _fits(arrays[name], inputs)]
    if len(fitting) != 1:
        found = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "nothing"
        raise ValueError(f"{path} holds {found}. {len(fitting) or 'None'} of them fit the model; choose with --key")
    return fitting


def _fits(array: Array, inputs: Inputs) -> bool:
    try:
        as_batches(np.broadcast_to(np.int8(0), array.shape), inputs, "")
    except ValueError:
        return False
    return True


def _read_images(folder: Path, inputs: Inputs, limit: int) -> Array:
    from bnnconv.runtime.images import image_files, image_size, read_image

    name, shape = inputs[0]
    if len(inputs) == 1 and _has_channels_first(shape):
        return np.moveaxis(_read_images(folder, [(name, (None, *shape[2:], shape[1]))], limit), -1, 1)
    if len(inputs) > 1 or not (len(shape) == 3 or (len(shape) == 4 and shape[3] in (1, 3))):
        takes = " and ".join(str(tuple(shape[1:])) for _, shape in inputs)
        raise ValueError(f"images are (height, width, 1 or 3 channels), and the model takes {takes}; use an .npz file")
    if not (files := image_files(folder)):
        raise ValueError(f"{folder} has no samples: there is no image in it or below it")
    height, width = (wanted or own for wanted, own in zip(shape[1:3], image_size(files[0]), strict=True))
    channels = 3 if tuple(shape[3:]) == (3,) else 1
    images = np.stack([read_image(files[index], height, width, channels) for index in spread(len(files), limit)])
    return images if len(shape) == 4 else images[..., 0]
