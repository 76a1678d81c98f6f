"""Samples from a file, a folder or a mapping, as one plain array for each input."""

import logging
import os
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from math import prod
from pathlib import Path
from typing import TypeAlias

import numpy as np

from cnnc.inputs.pixels import Canvas, Scaling
from cnnc.inputs.tensors import Note, read_tensors, stacked
from grammars.bundle.arrays import MAX_FILE_BYTES, check_names, wrong_shape
from grammars.bundle.manifest import Port
from grammars.errors import InputError, printable
from grammars.tooling.arrays import Array, Arrays

Source: TypeAlias = Arrays | str | os.PathLike[str]

_IMAGES = (
    ".jpg",
    ".jpeg",
    ".jfif",
    ".png",
    ".bmp",
    ".gif",
    ".tif",
    ".tiff",
    ".webp",
    ".ppm",
    ".pgm",
)
_TENSORS = (".npy", ".npz", ".pb")

log = logging.getLogger("cnnc")


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in _IMAGES


def _is_sample(path: Path) -> bool:
    """ONNX's test folders keep `output_N.pb` beside the inputs."""
    is_output = path.suffix.lower() == ".pb" and path.name.startswith("output_")
    return path.suffix.lower() in (*_IMAGES, *_TENSORS) and not is_output


def _visible_files(folder: Path) -> list[Path]:
    """The folder's own files if it has samples, and else also those of the folders in it."""
    try:
        entries = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as cause:
        raise InputError(f"cannot read {folder}: {cause.strerror}") from None
    if any(_is_sample(path) and not path.is_dir() for path in entries):
        return entries
    loops = [path for path in entries if folder.resolve().is_relative_to(path.resolve())]
    return [
        file
        for path in entries
        for file in (_visible_files(path) if path.is_dir() and path not in loops else [path])
    ]


def sample_files(path: Path, note: Note = lambda _: None) -> list[Path]:
    """The files that a path stands for, in the order of their names."""
    if not path.is_dir():
        return [path]
    found = _visible_files(path)
    files = [file for file in found if _is_sample(file) and not file.is_dir()]
    if not files:
        hint = f"cnnc reads {', '.join((*_IMAGES, *_TENSORS))}"
        raise InputError(f"the folder {path} holds no images or arrays", hint)
    if len(kinds := {_is_image(file): file for file in files}) > 1:
        raise InputError(
            f"the folder {path} holds both images and arrays: {kinds[True].name}, "
            f"{kinds[False].name}",
            "keep one kind in it",
        )
    if others := sorted(set(found) - set(files)):
        more = f" and {len(others) - 1} more" * (len(others) > 1)
        note(f"ignoring {others[0].name}{more} in {path}")
    return files


def _check_size(values: int, path: Path) -> None:
    if 4 * values > MAX_FILE_BYTES:
        message = f"the samples in {path} are past the limit of {MAX_FILE_BYTES >> 30} GB"
        raise InputError(message, "use fewer; a hundred calibrate well enough")


def _from_images(
    files: Sequence[Path], ports: Sequence[Port], scaling: Scaling, note: Note
) -> dict[str, Array]:
    from cnnc.inputs.images import read_image

    if len(ports) != 1:
        names = ", ".join(port.name for port in ports)
        raise InputError(
            f"images can feed one input, but there are {len(ports)}: {names}",
            "give an .npz file with an array for each, or fix scalars with --input-value",
        )
    port, canvas = ports[0], Canvas.of(ports[0])
    _check_size(len(files) * prod(port.shape[1:]), files[0].parent)
    first = read_image(files[0], canvas)
    scaling.require_for(port)
    pictures = np.stack([first, *(read_image(file, canvas) for file in files[1:])])
    note(f"{len(files)} image{'s' * (len(files) > 1)} as {port.name!r}: {canvas}")
    return {port.name: scaling.apply(canvas.arrange(pictures), port, canvas)}


def _stack_each(arrays: Arrays, ports: Sequence[Port], note: Note) -> dict[str, Array]:
    stacks = dict(arrays)
    for port in ports:
        if port.name in arrays:
            array = np.asarray(arrays[port.name])
            if array.dtype.kind not in "biuf":
                raise InputError(f"input {port.name!r} holds {array.dtype}, not real numbers")
            if (stack := stacked(array, port, note)) is None or not stack.size:
                raise wrong_shape(array.shape, port)
            stacks[port.name] = stack
    return stacks


def _from_tensors(
    files: Sequence[Path], ports: Sequence[Port], weights: Collection[str], note: Note
) -> dict[str, Array]:
    parts: dict[str, list[Array]] = defaultdict(list)
    values = 0
    for file in files:
        arrays = read_tensors(file, ports, weights, note)
        try:
            check_names(arrays.keys() - weights, ports)
            stacks = _stack_each(arrays, ports, note)
        except InputError as error:
            raise InputError(f"{file}: {error.message}", error.hint) from None
        for name, stack in stacks.items():
            parts[name].append(stack)
            values += stack.size
        _check_size(values, file.parent)
    return {
        name: np.concatenate(list(map(np.atleast_1d, stacks))) if len(stacks) > 1 else stacks[0]
        for name, stacks in parts.items()
    }


def _scale_integers(
    arrays: Arrays, ports: Sequence[Port], scaling: Scaling, note: Note
) -> dict[str, Array]:
    """Integers for an input of floats may be pixels, which `scaling` is for."""
    given = [port for port in ports if port.name in arrays and port.dtype == "float32"]
    integers = [port for port in given if arrays[port.name].dtype.kind in "iu"]
    if not scaling.is_given:
        for port in integers:
            note(
                f"the integers of {port.name!r} are taken as they are; --mean and --std scale them"
            )
        return dict(arrays)
    if not (pixels := [port for port in integers if len(port.shape) > 2]):
        raise InputError(
            "--mean and --std are for images and arrays of integer pixels, and these are neither",
            "leave them out: such arrays reach the model as they are",
        )
    return {**arrays} | {
        port.name: scaling.apply(arrays[port.name], port, Canvas.of(port)) for port in pixels
    }


def read_samples(
    source: Source, ports: Sequence[Port], scaling: Scaling, weights: Collection[str] = ()
) -> dict[str, Array]:
    """Each input's samples, stacked along axis 0. Arrays named like `weights` are kept too."""
    note = cache(lambda text: log.info("%s", printable(text)))
    if isinstance(source, Mapping):
        arrays = _stack_each(source, ports, note)
    elif not isinstance(source, str | os.PathLike):
        raise InputError("give arrays as a mapping from input names, or as a file or folder")
    elif _is_image((files := sample_files(Path(source), note))[0]):
        return _from_images(files, ports, scaling, note)
    else:
        arrays = _from_tensors(files, ports, weights, note)
    return _scale_integers(arrays, ports, scaling, note)
