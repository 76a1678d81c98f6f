"""From pixels to a model's input: (pixel - mean) / std, in the model's order of axes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from grammars.bundle.manifest import Port
from grammars.errors import InputError
from grammars.tooling.arrays import Array

PerChannel: TypeAlias = float | Sequence[float] | Array

_CHANNELS = (1, 3, 4)  # grey, RGB and RGBA
_EXAMPLES = (
    "pixels are from 0 to 255: for inputs from 0 to 1 give --mean 0 --std 255, and for "
    "torchvision's ImageNet models --mean 123.675,116.28,103.53 --std 58.395,57.12,57.375"
)

log = logging.getLogger("cnnc")


@dataclass(frozen=True)
class Canvas:
    """How an input holds a picture."""

    height: int
    width: int
    channels: int
    channel_axis: int | None  # None for grey pictures without one

    @staticmethod
    def of(port: Port) -> "Canvas":
        match port.shape:
            case (_, channels, height, width) if channels in _CHANNELS:
                if width in _CHANNELS:
                    log.warning("assuming that %r %s has its channels first", port.name, port.shape)
                return Canvas(height, width, channels, 1)
            case (_, height, width, channels) if channels in _CHANNELS:
                return Canvas(height, width, channels, 3)
            case (1, height, width):
                return Canvas(height, width, 1, None)
        raise InputError(
            f"input {port.name!r} has the shape {port.shape}, which is no batch of pictures",
            "pictures need 1, 3 or 4 channels, first or last; give arrays instead",
        )

    def arrange(self, pictures: Array) -> Array:
        """From (picture, row, column, channel) to the input's order."""
        if self.channel_axis is None:
            return pictures[..., 0]
        return np.moveaxis(pictures, 3, self.channel_axis)

    def __str__(self) -> str:
        colours = {1: "grey", 3: "RGB", 4: "RGBA"}[self.channels]
        order = {1: ", channels first", 3: ", channels last", None: ""}[self.channel_axis]
        return f"{self.width}x{self.height} {colours}{order}"


def _per_channel(option: str, given: PerChannel, canvas: Canvas, rank: int) -> Array:
    try:
        values = np.asarray(given, np.float64).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{option} must be numbers, not {given!r}") from None
    if len(values) not in (1, canvas.channels):
        raise InputError(
            f"{option} has {len(values)} numbers, but the input is {canvas}",
            "give one number, or one for each channel",
        )
    if not np.isfinite(values).all() or (option == "--std" and values.min() <= 0):
        raise InputError(f"{option} must be finite{' and above 0' * (option == '--std')}")
    return values.reshape([-1 if axis == canvas.channel_axis else 1 for axis in range(rank)])


@dataclass(frozen=True)
class Scaling:
    mean: PerChannel | None = None
    std: PerChannel | None = None

    @property
    def is_given(self) -> bool:
        return self.mean is not None or self.std is not None

    def require_for(self, port: Port) -> None:
        """A model does not say how its training scaled pixels, and a guess would go unnoticed."""
        if not self.is_given and port.dtype != "uint8":
            raise InputError(f"images need --mean and --std, to become {port.name!r}", _EXAMPLES)

    def apply(self, pixels: Array, port: Port, canvas: Canvas) -> Array:
        """`pixels` are stacked, and in the input's order."""
        if not self.is_given:
            return pixels
        if self.mean is None or self.std is None:
            log.warning("assuming %s", "--mean 0" if self.mean is None else "--std 1")
        mean = _per_channel("--mean", 0 if self.mean is None else self.mean, canvas, pixels.ndim)
        std = _per_channel("--std", 1 if self.std is None else self.std, canvas, pixels.ndim)
        if std.max() < 1 and np.abs(mean).max() <= 1:
            log.warning("--mean and --std look made for pixels from 0 to 1; " + _EXAMPLES)
        scaled = np.empty(pixels.shape, np.float32 if port.dtype == "float32" else np.float64)
        with np.errstate(over="ignore"):  # infinities are refused with all others
            for at in range(len(pixels)):
                scaled[at : at + 1] = (pixels[at : at + 1] - mean) / std
        return scaled
