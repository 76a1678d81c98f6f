"""Decoding image files as a viewer shows them, at the size of a model's input."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from cnnc.inputs.pixels import Canvas
from grammars.errors import InputError
from grammars.tooling.arrays import Array

MAX_PIXELS = 80_000_000
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
_MODES = {1: "L", 3: "RGB", 4: "RGBA"}


def _too_large(path: Path) -> InputError:
    message = f"{path} is past the limit of {MAX_PIXELS // 10**6} million pixels for an image"
    return InputError(message, "scale it down")


def _in_eight_bits(image: Image.Image, path: Path) -> Image.Image:
    """Pillow would clip deep grey images at 255."""
    if image.mode.startswith("I;16") or (image.mode == "I" and path.suffix.lower() == ".pgm"):
        return Image.fromarray(np.rint(np.asarray(image) / 257).astype(np.uint8))
    if image.mode in ("I", "F"):
        message = f"{path} has 32-bit pixels, whose range is unknown"
        raise InputError(message, "save it with 8 or 16 bits, or as an .npy file")
    return image


def _decode(path: Path, canvas: Canvas) -> Array:
    with Image.open(path, formats=_FORMATS) as stored:
        if stored.width * stored.height > MAX_PIXELS:
            raise _too_large(path)
        upright = _in_eight_bits(ImageOps.exif_transpose(stored) or stored, path)
        image = upright.convert(_MODES[canvas.channels])
    resized = image.resize((canvas.width, canvas.height), Image.Resampling.BILINEAR)
    return np.asarray(resized).reshape(canvas.height, canvas.width, canvas.channels)


def read_image(path: Path, canvas: Canvas) -> Array:
    """Pixels from 0 to 255, by row, column and channel."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of odd metadata, and of large images
            return _decode(path, canvas)
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise _too_large(path) from None
    except UnidentifiedImageError:
        message = f"{path} is damaged, or is not an image"
        raise InputError(message, f"cnnc reads {', '.join(_FORMATS)}") from None
    except Exception as cause:  # Pillow's decoders raise many types
        if reason := getattr(cause, "strerror", None):
            raise InputError(f"cannot read {path}: {reason}") from None
        raise InputError(f"the image {path} is damaged: {cause}", "replace or remove it") from None
