"""Reads image files as people have them: any mode, rotated by EXIF, among stray files."""

from pathlib import Path

import numpy as np

from bnnconv.spec.bits import Array

try:
    from PIL import Image, ImageOps
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("reading images needs Pillow: pip install pillow", name=error.name) from error

_SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}


def image_files(folder: Path) -> list[Path]:
    """The images in `folder` and below, in order of name. Hidden files and folders are left out."""
    return sorted(
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in _SUFFIXES
        and path.is_file()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )


def image_size(path: Path) -> tuple[int, int]:
    """The height and width of the image, upright."""
    image = _upright(path)
    return image.height, image.width


def read_image(path: Path, height: int, width: int, channels: int) -> Array:
    """The image, upright and stretched to `[height, width, channels]`, as uint8. `channels` is 1 or 3."""
    image = _upright(path).convert("L" if channels == 1 else "RGB")
    return np.asarray(image.resize((width, height), Image.Resampling.BILINEAR)).reshape(height, width, channels)


def _upright(path: Path) -> Image.Image:
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
            if image.mode == "F":
                raise ValueError("its pixels are floats, whose range is unknown; give such data as an .npy file")
            if image.mode.startswith("I"):  # 16 bits, which `convert` would saturate
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            return image.convert("RGBA")
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(f"cannot read the image {path}: {error}") from error
