"""Reads labelled images: CIFAR-10, SVHN, Fashion-MNIST, an `.npz`, or a folder of images by class."""

from __future__ import annotations

import gzip
import io
import itertools
import pickle
import tarfile
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from tqdm import tqdm

from bnnconv.frontend.keras import keras
from bnnconv.runtime.images import image_files, read_image
from bnnconv.spec.bits import Array

_DEBIAN_FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")
_CIFAR10_CLASSES = ["airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck"]
_HELD_OUT = 10  # one image in this many
_MAX_CLASSES = 100_000


@dataclass(frozen=True)
class Split:
    """`images` is `[count, height, width, channels]`, either uint8 or already scaled."""

    images: Array
    labels: Array

    def __len__(self) -> int:
        return len(self.labels)

    def batch(self, indices: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Float32 images, with 0 to 255 scaled to [-1, 1] as in the paper, and their labels."""
        images = self.images[indices].astype(np.float32)
        return images / 127.5 - 1 if self.images.dtype == np.uint8 else images, self.labels[indices]

    def sample(self, count: int) -> Array:
        """The scaled images of a fixed random choice, since a file may be sorted by class."""
        return self.batch(np.random.default_rng(0).permutation(len(self))[:count])[0]

    def hold_out(self) -> tuple[Split, Split]:
        """Nine tenths of the images, and a fixed random tenth."""
        held, kept = np.split(np.random.default_rng(0).permutation(len(self)), [-(-len(self) // _HELD_OUT)])
        return Split(self.images[kept], self.labels[kept]), Split(self.images[held], self.labels[held])


@dataclass(frozen=True)
class Dataset:
    """Training and test images, with the paper's epochs and augmentation: CIFAR-10's for all but SVHN."""

    train: Split
    test: Split
    class_names: list[str]
    epochs: int = 140
    augmentation: str = "crop-flip"

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.train.images.shape[1:]

    def checksum(self) -> int:
        return zlib.crc32(np.ascontiguousarray(self.train.images).data, zlib.crc32(self.train.labels.tobytes()))


def load(source: str | Path, image_size: int = 32) -> Dataset:
    """Read `cifar10`, `fashion-mnist` or a path, whose kind is told from what it holds.

    Only the images of a folder by class are resized, to `image_size` square.
    """
    if image_size < 1:
        raise ValueError(f"the image size must be at least 1, not {image_size}")
    path = Path(source)
    if source == "fashion-mnist" and not path.exists() and _DEBIAN_FASHION_MNIST.is_dir():
        path = _DEBIAN_FASHION_MNIST
    if not path.exists():
        return _download(str(source))
    try:
        return _read_folder(path, image_size) if path.is_dir() else _read_file(path)
    except (EOFError, KeyError, OSError, pickle.UnpicklingError, tarfile.TarError, zipfile.BadZipFile, zlib.error) as e:
        raise ValueError(f"{path} is damaged or incomplete: {e}") from e


def _download(name: str) -> Dataset:
    if name == "svhn":
        raise ValueError("download SVHN's train_32x32.mat and test_32x32.mat, and give the path of their folder")
    if name not in ("cifar10", "fashion-mnist"):
        raise FileNotFoundError(f"{name} is not a file, a folder, cifar10 or fashion-mnist")
    try:
        train, test = getattr(keras.datasets, name.replace("-", "_")).load_data()
    except Exception as error:  # Keras raises a bare Exception
        raise OSError(f"cannot download {name}; give the path of a copy instead ({error})") from error
    return _dataset(_split(*train), _split(*test), _CIFAR10_CLASSES if name == "cifar10" else None)


def _read_file(path: Path) -> Dataset:
    if zipfile.is_zipfile(path):
        with np.load(path) as arrays:
            return _read_arrays(arrays)
    if tarfile.is_tarfile(path):
        with tarfile.open(path) as archive:
            members = ((Path(member.name).stem, archive.extractfile(member)) for member in archive if member.isfile())
            return _read_cifar10({name: file.read() for name, file in members if file and "_batch" in name})
    if path.suffix.lower() == ".mat":
        return _read_svhn(path.parent)
    raise ValueError(f"{path} is not an .npz file, a CIFAR-10 archive or an SVHN .mat file")


def _read_folder(folder: Path, image_size: int) -> Dataset:
    if any(folder.glob("*_32x32.mat")):
        return _read_svhn(folder)
    if any(folder.glob("data_batch_*")):
        return _read_cifar10({path.stem: path.read_bytes() for path in folder.glob("*_batch*")})
    if any(folder.glob("train-images-idx3-ubyte*")):
        return _dataset(_read_idx_split(folder, "train"), _read_idx_split(folder, "t10k"))
    train = folder / "train" if (folder / "train").is_dir() else folder
    names = _class_folders(train)
    if not names:
        raise ValueError(f"{train} must hold one folder of images for each class")
    tests = [folder / name for name in ("test", "val", "valid", "validation") if train != folder]
    test = next((_read_classes(path, names, image_size) for path in tests if path.is_dir()), None)
    return _dataset(_read_classes(train, names, image_size), test, names)


def _read_arrays(arrays: Mapping[str, Array]) -> Dataset:
    names = [str(name) for name in arrays["classes"]] if "classes" in arrays else None
    if "train_jpeg" in arrays:
        return _dataset(_read_jpeg_split(arrays, "train"), _read_jpeg_split(arrays, "test"), names)
    if "x_train" in arrays:
        test = _split(arrays["x_test"], arrays["y_test"]) if "x_test" in arrays else None
        return _dataset(_split(arrays["x_train"], arrays["y_train"]), test, names)
    for images, labels in (("x", "y"), ("images", "labels")):
        if images in arrays:
            return _dataset(_split(arrays[images], arrays[labels]), None, names)
    raise ValueError(f"the .npz holds {sorted(arrays)}; it needs x and y, or x_train, y_train, x_test and y_test")


def _read_jpeg_split(arrays: Mapping[str, Array], split: str) -> Split:
    stream = arrays[f"{split}_jpeg"].tobytes()
    files = (io.BytesIO(stream[start:end]) for start, end in itertools.pairwise(arrays[f"{split}_offsets"]))
    return _split(np.stack([np.asarray(Image.open(file).convert("RGB")) for file in files]), arrays[f"{split}_labels"])


def _read_cifar10(files: dict[str, bytes]) -> Dataset:
    def read(names: list[str]) -> Split:
        rows = np.concatenate([_cifar10_rows(files[name]) for name in names])
        return _split(rows[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), rows[:, 0])

    return _dataset(read([f"data_batch_{number}" for number in range(1, 6)]), read(["test_batch"]), _CIFAR10_CLASSES)


def _cifar10_rows(content: bytes) -> Array:
    """A label and 3,072 pixels a row, from the binary version or the Python one."""
    if content[:1] != pickle.PROTO:
        return np.frombuffer(content, np.uint8).reshape(-1, 3073)
    batch = {_text(key): value for key, value in _ArrayUnpickler(io.BytesIO(content), encoding="bytes").load().items()}
    return np.column_stack([np.asarray(batch["labels"], np.uint8), batch["data"]])


def _text(key: str | bytes) -> str:
    return key.decode() if isinstance(key, bytes) else key


class _ArrayUnpickler(pickle.Unpickler):
    """Loads arrays and plain data, and runs no code that the file names."""

    def find_class(self, module: str, name: str) -> Any:
        is_array = module.partition(".")[0] == "numpy" and name in ("_reconstruct", "_frombuffer", "ndarray", "dtype")
        if not is_array and (module, name) != ("_codecs", "encode"):
            raise pickle.UnpicklingError(f"it refers to {module}.{name}, which is no part of CIFAR-10")
        return super().find_class(module, name)


def _read_svhn(folder: Path) -> Dataset:
    import scipy.io  # only SVHN needs it

    def read(split: str) -> Split:
        path = folder / f"{split}_32x32.mat"
        try:
            arrays = scipy.io.loadmat(io.BytesIO(path.read_bytes()))
        except (scipy.io.matlab.MatReadError, IndexError, ValueError) as error:
            raise ValueError(f"{path} is not a MATLAB file: {error}") from error
        return _split(arrays["X"].transpose(3, 0, 1, 2), arrays["y"] % 10)  # the digit 0 has label 10

    return _dataset(read("train"), read("test"), list("0123456789"), epochs=70, augmentation="warp")


def _read_idx_split(folder: Path, prefix: str) -> Split:
    def read(name: str, rank: int) -> Array:
        path = folder / f"{prefix}-{name}-idx{rank}-ubyte"
        content = path.read_bytes() if path.exists() else gzip.decompress(path.with_suffix(".gz").read_bytes())
        return np.frombuffer(content, np.uint8, offset=4 + 4 * rank).reshape(np.frombuffer(content, ">u4", rank, 4))

    return _split(read("images", 3), read("labels", 1))


def _class_folders(folder: Path) -> list[str]:
    return sorted(path.name for path in folder.iterdir() if not path.name.startswith(".") and image_files(path))


def _read_classes(folder: Path, names: list[str], size: int) -> Split:
    if unknown := set(_class_folders(folder)) - set(names):
        raise ValueError(f"{folder} has classes with no training images: {', '.join(sorted(unknown))}")
    files = [(path, label) for label, name in enumerate(names) for path in image_files(folder / name)]
    images = [read_image(path, size, size, 3) for path, _ in tqdm(files, "Reading images", leave=False, disable=None)]
    return _split(np.array(images), np.array([label for _, label in files]))


def _split(images: Array, labels: Array) -> Split:
    if not images.size:
        raise ValueError("there are no images")
    if images.ndim == 3:
        images = images[..., np.newaxis]
    if images.ndim != 4 or images.shape[1] <= 4 < images.shape[3]:
        raise ValueError(f"images must be [count, height, width, channels], channels last, not {list(images.shape)}")
    if images.dtype.kind in "iu" and images.min() >= 0 and images.max() <= 255:
        images = images.astype(np.uint8, copy=False)
    elif images.dtype.kind != "f" or not np.isfinite(images).all():
        raise ValueError("images must be integers from 0 to 255, or floats with no NaN or infinity")
    if labels.ndim == 2:
        is_one_hot = labels.shape[1] > 1 and np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all()
        labels = labels.argmax(axis=1) if is_one_hot else labels.ravel()
    if labels.shape != (len(images),):
        raise ValueError(f"there are {len(images)} images but {labels.size} labels")
    if labels.dtype.kind not in "biuf" or not np.isin(labels, np.arange(_MAX_CLASSES)).all():
        raise ValueError(f"labels must be whole numbers from 0 to {_MAX_CLASSES - 1}, or one-hot")
    return Split(images, labels.astype(np.int32))


def _dataset(train: Split, test: Split | None, names: list[str] | None = None, **defaults: Any) -> Dataset:
    classes = 1 + max(int(split.labels.max()) for split in (train, test) if split)
    if classes < 2:
        raise ValueError("there must be at least two classes")
    if names and len(names) < classes:
        raise ValueError(f"the labels go up to {classes - 1}, but only {len(names)} classes are named")
    if test is None:
        train, test = train.hold_out()
    kinds = [f"{'uint8' if s.images.dtype == np.uint8 else 'float'} {s.images.shape[1:]}" for s in (train, test)]
    if kinds[0] != kinds[1]:
        raise ValueError(f"the training images are {kinds[0]}, but the test images are {kinds[1]}")
    return Dataset(train, test, names or [str(label) for label in range(classes)], **defaults)
