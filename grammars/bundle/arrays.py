"""Users' arrays: reading them safely, and checking them against a model's inputs."""

import zipfile
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from grammars.bundle.manifest import Port
from grammars.errors import InputError, suggest
from grammars.tooling.arrays import Array, Arrays

MAX_FILE_BYTES = 8 << 30


def _saving_hint(ports: Sequence[Port]) -> str:
    return f"save it with numpy.savez(FILE, **{{{ports[0].name!r}: array}})" if ports else ""


def load_arrays(path: Path, ports: Sequence[Port]) -> Array | dict[str, Array]:
    """The array of an .npy file, or those of an .npz file."""
    try:
        loaded = np.load(path, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        with loaded:
            if sum(entry.file_size for entry in loaded.zip.infolist()) > MAX_FILE_BYTES:
                raise InputError(f"{path} unpacks past the limit of {MAX_FILE_BYTES >> 30} GB")
            return {name: np.asarray(loaded[name]) for name in loaded.files}
    except OSError as cause:
        raise InputError(f"cannot read {path}: {cause.strerror or cause}") from None
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error):
        message = f"{path} is not an .npz file of plain arrays (pickled objects are never loaded)"
        raise InputError(message, _saving_hint(ports)) from None


def read_arrays(path: Path, ports: Sequence[Port]) -> dict[str, Array]:
    """The arrays of an .npz file, or the array of an .npy file for a model with one input."""
    loaded = load_arrays(path, ports)
    if isinstance(loaded, dict):
        return loaded
    if len(ports) != 1:
        message = f"{path} holds one array, but there are {len(ports)} inputs"
        raise InputError(message, _saving_hint(ports))
    return {ports[0].name: loaded}


def write_arrays(file: BinaryIO, arrays: Arrays) -> None:
    """An .npz file. `numpy.savez` would mistake some tensor names for its own arguments."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)


def check_names(given: Iterable[str], ports: Sequence[Port]) -> None:
    names = [port.name for port in ports]
    for name in given:
        if name not in names:
            raise InputError(f"the model has no input {name!r}", suggest(name, names))


def as_inputs(arrays: Arrays, ports: Sequence[Port]) -> dict[str, Array]:
    """One finite array for each input, of that input's type. Shapes are the caller's to check."""
    check_names(arrays, ports)
    inputs = {}
    for port in ports:
        if port.name not in arrays:
            raise InputError(f"input {port.name!r} is missing; its shape is {port.shape}")
        array = np.asarray(arrays[port.name])
        if array.dtype.kind not in "biuf":
            raise InputError(f"input {port.name!r} holds {array.dtype}, not real numbers")
        with np.errstate(all="ignore"):
            inputs[port.name] = converted = array.astype(port.dtype, order="C")
        if not (np.isfinite(array).all() and np.isfinite(converted).all()):
            raise InputError(f"input {port.name!r} holds NaN or infinity")
        if converted.dtype.kind != "f" and not np.array_equal(converted, array):
            raise InputError(f"input {port.name!r} holds values that are not {port.dtype}")
    return inputs


def _reshaping_hint(shape: tuple[int, ...], port: Port) -> str:
    if shape == port.shape[1:]:
        return "add the batch axis: array[None]"
    if sorted(port.shape[1:]) in (sorted(shape), sorted(shape[1:])):
        return "transpose the array to the model's order of axes"
    return "resize it, or compile with --input-shape for another batch or dynamic size"


def wrong_shape(shape: tuple[int, ...], port: Port) -> InputError:
    message = f"input {port.name!r} has the shape {shape}, not {port.shape}"
    return InputError(message, _reshaping_hint(shape, port))


def exact_inputs(arrays: Arrays, ports: Sequence[Port]) -> dict[str, Array]:
    inputs = as_inputs(arrays, ports)
    for port in ports:
        if (shape := inputs[port.name].shape) != port.shape:
            raise wrong_shape(shape, port)
    return inputs
