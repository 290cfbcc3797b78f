"""The command line's samples, as people have them."""

import numpy as np
import pytest
from PIL import Image

from bnnconv.cli.data import load_samples

COLOUR, GREY = [("image", (None, 4, 6, 3))], [("image", (None, 4, 6, 1))]
PIXELS = np.random.default_rng(0).integers(0, 256, (4, 6, 3), np.uint8)


def load(path, inputs=COLOUR, limit=100, key=None, scaling=None):
    return load_samples(path, inputs, limit, key, scaling)


def test_a_folder_of_images(tmp_path):
    folder = tmp_path / "Mes photos d'été"
    for name in ("sous dossier", ".thumbnails", "__MACOSX", "folder.png"):
        (folder / name).mkdir(parents=True)
    for stray in (".DS_Store", "Thumbs.db", "notes.txt", "__MACOSX/._a.png", ".thumbnails/a.png"):
        (folder / stray).write_bytes(b"\0junk")
    colour, grey = Image.fromarray(PIXELS), PIXELS[..., 0]
    colour.save(folder / "a é.PNG")
    Image.fromarray(np.dstack([PIXELS, np.full((4, 6), 128, np.uint8)])).save(folder / "b alpha.png")
    (exif := Image.Exif())[0x0112] = 6  # to be turned clockwise
    colour.transpose(Image.Transpose.ROTATE_90).save(folder / "c turned.png", exif=exif)
    Image.fromarray(grey).save(folder / "d grey.BMP")
    Image.fromarray(grey.astype(np.uint16) * 257).save(folder / "e 16 bits.png")
    Image.new("CMYK", (60, 20), (0, 255, 255, 0)).save(folder / "sous dossier/red.JPG", quality=100)
    (images,) = load(folder, scaling="raw")
    np.testing.assert_array_equal(images[:5], [PIXELS] * 3 + [np.dstack([grey] * 3)] * 2)
    np.testing.assert_allclose(images[5:], np.broadcast_to([255, 0, 0], (1, 4, 6, 3)), atol=2)
    np.testing.assert_array_equal(load(folder, GREY, scaling="raw")[0][3], grey[..., None])


@pytest.mark.parametrize(
    ("scaling", "expected"),
    [
        ("unit", PIXELS / 255),
        ("signed", PIXELS / 127.5 - 1),
        ("imagenet", (PIXELS / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]),
    ],
)
def test_scalings(tmp_path, scaling, expected):
    Image.fromarray(PIXELS).save(tmp_path / "a.png")
    np.save(tmp_path / "a.npy", PIXELS)
    for path in (tmp_path, tmp_path / "a.npy"):
        np.testing.assert_allclose(load(path, scaling=scaling)[0], [expected], atol=1e-5)


def test_what_is_wrong_with_a_folder(tmp_path):
    with pytest.raises(ValueError, match="need --scaling"):
        load(tmp_path)
    with pytest.raises(ValueError, match="no samples"):
        load(tmp_path, scaling="unit")
    Image.fromarray(np.ones((4, 6), np.float32)).save(tmp_path / "floats.tif")
    with pytest.raises(ValueError, match=r"floats\.tif: its pixels are floats"):
        load(tmp_path, scaling="unit")
    (tmp_path / "broken.jpg").write_bytes(b"\xff\xd8\xff")
    with pytest.raises(ValueError, match=r"cannot read the image .*broken\.jpg"):
        load(tmp_path, scaling="unit")
    with pytest.raises(ValueError, match=r"the model takes \(5, 4, 6\)"):
        load(tmp_path, [("image", (None, 5, 4, 6))], scaling="unit")


def test_arrays(tmp_path):
    data, path = np.random.default_rng(0).normal(size=(10, 4, 6, 3)), tmp_path / "data.npy"
    for stored, expected in [(np.asfortranarray(data), data), (data.astype(">f8"), data), (data[0], data[:1])]:
        np.save(path, stored)
        np.testing.assert_array_equal(load(path)[0], expected.astype(np.float32))
    np.save(path, data[..., 0])
    np.testing.assert_array_equal(load(path, GREY, limit=5)[0], data[::2, ..., :1].astype(np.float32))
    np.save(path, PIXELS)
    with pytest.warns(UserWarning, match="--scaling"):
        load(path)


def test_archives(tmp_path):
    x, path = np.ones((5, 4, 6, 3), np.float32), tmp_path / "data.npz"
    np.savez(path, labels=np.arange(5), images=x)
    assert load(path)[0].shape == x.shape
    np.savez_compressed(path, train=x, test=2 * x)
    assert load(path, key="test")[0].min() == 2
    with pytest.raises(ValueError, match="choose with --key"):
        load(path)
    with pytest.raises(ValueError, match="no array 'tset'"):
        load(path, key="tset")
    assert [part.min() for part in load(path, [(name, COLOUR[0][1]) for name in ("test", "train")])] == [2, 1]


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros((5, 3, 4, 6)), "channels first"),
        (np.zeros((500, 4, 7, 3)), r"shape \(500, 4, 7, 3\)"),
        (np.zeros((0, 4, 6, 3)), "no samples"),
        (np.zeros(()), r"shape \(\)"),
        (np.where(np.arange(500)[:, None, None, None] == 333, np.nan, PIXELS), "NaN in sample 333"),
        (np.array([{"pickled": "code"}]), "other than arrays of numbers"),
    ],
)
def test_what_is_wrong_with_an_array(tmp_path, array, cause):
    np.save(tmp_path / "data.npy", array)
    with pytest.raises(ValueError, match=cause):
        load(tmp_path / "data.npy")


@pytest.mark.parametrize(("size", "cause"), [(0, "not an .npy"), (200, "corrupt")])
@pytest.mark.parametrize("save", [np.save, np.savez])
def test_truncated_files(tmp_path, save, size, cause):
    with (path := tmp_path / "data").open("wb") as file:
        save(file, np.zeros((5, 4, 6, 3)))
        file.truncate(size)
    with pytest.raises(ValueError, match=cause):
        load(path)
