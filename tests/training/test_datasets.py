import gzip
import io
import pickle
import tarfile

import numpy as np
import pytest
import scipy.io
from PIL import Image

from bnnconv.frontend.keras import keras
from bnnconv.training import datasets

PIXELS = np.random.default_rng(0).integers(0, 256, (12, 32, 32, 3), np.uint8)
LABELS = np.arange(12) % 10


def assert_holds_the_sample(data, pixels=PIXELS):
    np.testing.assert_array_equal(np.concatenate([data.train.images, data.test.images]), pixels)
    np.testing.assert_array_equal(np.concatenate([data.train.labels, data.test.labels]), LABELS)
    assert len(data.test) == 2


@pytest.mark.parametrize("pickled", [True, False])
def test_cifar10_as_a_folder_and_an_archive(tmp_path, pickled):
    folder = tmp_path / "cifar-10-batches"
    folder.mkdir()
    names = [*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"]
    planes = PIXELS.transpose(0, 3, 1, 2).reshape(6, 2, -1)
    for name, rows, labels in zip(names, planes, LABELS.reshape(6, 2), strict=True):
        if pickled:
            (folder / name).write_bytes(pickle.dumps({b"data": rows, b"labels": labels.tolist()}, protocol=2))
        else:
            np.column_stack([labels.astype(np.uint8), rows]).tofile(folder / f"{name}.bin")
    with tarfile.open(tmp_path / "cifar.tar.gz", "w:gz") as archive:
        archive.add(folder, folder.name)
    for source in (folder, tmp_path / "cifar.tar.gz"):
        data = datasets.load(source)
        assert_holds_the_sample(data)
        assert (data.epochs, data.augmentation) == (140, "crop-flip")


def test_a_pickle_of_anything_but_arrays_is_refused(tmp_path):
    (tmp_path / "data_batch_1").write_bytes(pickle.dumps(tmp_path))
    with pytest.raises(ValueError, match="no part of CIFAR-10"):
        datasets.load(tmp_path)


def test_svhn_whose_zero_is_labelled_ten(tmp_path):
    for split, part in (("train", slice(10)), ("test", slice(10, None))):
        labels = np.where(LABELS[part] == 0, 10, LABELS[part]).astype(np.uint8)[:, np.newaxis]
        scipy.io.savemat(tmp_path / f"{split}_32x32.mat", {"X": PIXELS[part].transpose(1, 2, 3, 0), "y": labels})
    data = datasets.load(tmp_path)
    assert_holds_the_sample(data)
    assert (data.epochs, data.augmentation) == (70, "warp")
    (tmp_path / "test_32x32.mat").write_bytes(b"<html>")
    with pytest.raises(ValueError, match=r"test_32x32\.mat"):
        datasets.load(tmp_path / "train_32x32.mat")


def test_fashion_mnist_files(tmp_path):
    for prefix, part in (("train", slice(10)), ("t10k", slice(10, None))):
        for name, array in (("images", PIXELS[part, ..., 0]), ("labels", LABELS[part].astype(np.uint8))):
            header = np.array([0x800 + array.ndim, *array.shape], ">u4").tobytes()
            (tmp_path / f"{prefix}-{name}-idx{array.ndim}-ubyte.gz").write_bytes(
                gzip.compress(header + array.tobytes())
            )
    assert_holds_the_sample(datasets.load(tmp_path), PIXELS[..., :1])


def test_a_name_is_fetched_by_keras(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    splits = (PIXELS[:10], LABELS[:10, np.newaxis]), (PIXELS[10:], LABELS[10:, np.newaxis])
    monkeypatch.setattr(keras.datasets.cifar10, "load_data", lambda: splits)
    assert_holds_the_sample(datasets.load("cifar10"))
    with pytest.raises(FileNotFoundError, match="cifar100"):
        datasets.load("cifar100")


def test_npz_with_a_test_set_and_one_hot_labels(tmp_path):
    one_hot = np.eye(10)[LABELS]
    np.savez(tmp_path / "d.npz", x_train=PIXELS[:10], y_train=one_hot[:10], x_test=PIXELS[10:], y_test=one_hot[10:])
    data = datasets.load(tmp_path / "d.npz")
    assert_holds_the_sample(data)
    np.testing.assert_allclose(data.test.batch()[0], PIXELS[10:] / 127.5 - 1, atol=1e-6)


def test_npz_of_floats_is_not_scaled_and_a_tenth_is_held_out(tmp_path):
    np.savez(tmp_path / "d.npz", x=np.arange(20.0)[:, None, None] * np.ones((8, 8)), y=np.arange(20))
    data = datasets.load(tmp_path / "d.npz")
    assert (len(data.train), data.image_shape) == (18, (8, 8, 1))
    assert sorted([*data.train.labels, *data.test.labels]) == list(range(20))
    images, labels = data.test.batch()
    np.testing.assert_array_equal(images[:, 0, 0, 0], labels)


def test_npz_of_jpeg_files(tmp_path):
    files = [io.BytesIO(), io.BytesIO()]
    for file, grey in zip(files, (40, 200), strict=True):
        Image.new("RGB", (8, 8), (grey,) * 3).save(file, "JPEG")
    stream, offsets = b"".join(file.getvalue() for file in files), np.cumsum([0, *(file.tell() for file in files)])
    arrays = {"jpeg": np.frombuffer(stream, np.uint8), "offsets": offsets, "labels": [0, 1]}
    splits = {f"{split}_{key}": array for split in ("train", "test") for key, array in arrays.items()}
    np.savez(tmp_path / "d.npz", classes=["dark", "light"], **splits)
    data = datasets.load(tmp_path / "d.npz")
    assert (data.class_names, data.test.images[:, 0, 0, 0].tolist()) == (["dark", "light"], [40, 200])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"pictures": PIXELS}, "needs x and y"),
        ({"x": PIXELS}, "incomplete"),
        ({"x": PIXELS[:0], "y": LABELS[:0]}, "no images"),
        ({"x": PIXELS.transpose(0, 3, 1, 2), "y": LABELS}, "channels last"),
        ({"x": PIXELS * np.nan, "y": LABELS}, "NaN"),
        ({"x": PIXELS, "y": LABELS[1:]}, "12 images but 11 labels"),
        ({"x": PIXELS, "y": LABELS - 1}, "whole numbers"),
        ({"x": PIXELS, "y": LABELS * 0}, "two classes"),
        ({"x_train": PIXELS, "y_train": LABELS, "x_test": PIXELS / 255, "y_test": LABELS}, "test images are float"),
    ],
)
def test_a_bad_npz_names_its_fault(tmp_path, arrays, message):
    np.savez(tmp_path / "d.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        datasets.load(tmp_path / "d.npz")


def test_a_folder_of_images_by_class(tmp_path):
    for name, mode in {"train/été/a b.PNG": "RGBA", "train/dog/1.jpg": "L", "val/été/2.png": "P"}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        Image.new("RGB", (20, 9), "white").convert(mode).save(tmp_path / name)
    for stray in ("train/.DS_Store", "train/dog/._1.jpg", "train/dog/notes.txt", "train/README"):
        (tmp_path / stray).write_text("stray")
    data = datasets.load(tmp_path, image_size=16)
    assert (data.class_names, data.image_shape, data.test.labels.tolist()) == (["dog", "été"], (16, 16, 3), [1])
    assert (data.train.images == 255).all()
    assert len(datasets.load(tmp_path / "train").train) == 1

    (tmp_path / "train/dog/broken.png").write_text("not an image")
    with pytest.raises(ValueError, match=r"broken\.png"):
        datasets.load(tmp_path)
    with pytest.raises(ValueError, match="for each class"):
        datasets.load(tmp_path / "val/été")
