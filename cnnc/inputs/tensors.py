"""Arrays in users' files: which input each is for, and how it becomes a stack of samples."""

import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from grammars.bundle.arrays import load_arrays
from grammars.bundle.manifest import Port
from grammars.errors import InputError
from grammars.tooling.arrays import Array, Arrays

Note: TypeAlias = Callable[[str], None]  # told what was assumed

_MAX_TENSOR_BYTES = 2 << 30  # of a protocol buffer


def _read_proto(path: Path) -> tuple[str, Array]:
    from onnx import TensorProto, numpy_helper

    try:
        if path.stat().st_size > _MAX_TENSOR_BYTES:
            raise ValueError("too large")
        tensor = TensorProto.FromString(path.read_bytes())
        if tensor.data_location == TensorProto.EXTERNAL:
            raise ValueError("its data is elsewhere")
        array = numpy_helper.to_array(tensor)
    except OSError as cause:
        raise InputError(f"cannot read {path}: {cause.strerror}") from None
    except Exception:  # protobuf and ONNX raise many types
        hint = "write it with onnx.save_tensor(onnx.numpy_helper.from_array(array), FILE)"
        raise InputError(f"{path} is not an ONNX tensor with its data", hint) from None
    is_extension = array.dtype.isbuiltin == 2  # such as bfloat16
    return tensor.name, array.astype(np.float32) if is_extension else array


def _owner(path: Path, label: str, ports: Sequence[Port]) -> str:
    """The input that a file of one array is for."""
    names = [port.name for port in ports]
    if len(names) == 1:
        return names[0]
    for name in (label, path.stem, path.parent.name):
        if name in names:
            return name
    if (number := re.fullmatch(r"input_(\d{1,9})", path.stem)) and int(number[1]) < len(names):
        return names[int(number[1])]
    raise InputError(
        f"{path} holds one array, but there are {len(names)} inputs: {', '.join(names)}",
        "name the file or its folder after its input, or save .npz files with an array for each",
    )


def _as_batch(array: Array, shape: tuple[int, ...]) -> Array | None:
    if array.shape == shape or (shape and array.ndim and array.shape[1:] == shape[1:]):
        return array
    if array.shape[1:] == shape:
        return array.reshape(len(array) * shape[0], *shape[1:]) if shape else array
    return array[None] if array.shape == shape[1:] else None


def stacked(array: Array, port: Port, note: Note) -> Array | None:
    """An array as samples along axis 0, or None if it has no shape that fits the input."""
    if (batch := _as_batch(array, port.shape)) is not None or len(port.shape) != 4:
        return batch
    for axis, other, order in ((1, 3, "last"), (3, 1, "first")):
        if port.shape[axis] not in (1, 3):
            continue
        sizes = [size for at, size in enumerate(port.shape) if at != axis]
        if port.shape[axis] == 1 and (batch := _as_batch(array, tuple(sizes))) is not None:
            return np.expand_dims(batch, axis)
        sizes.insert(other, port.shape[axis])
        if (batch := _as_batch(array, tuple(sizes))) is not None:
            note(f"assuming that the samples of {port.name!r} have channels {order}: transposed")
            return np.moveaxis(batch, other, axis)
    return None


def _by_input(arrays: Arrays, ports: Sequence[Port], path: Path, note: Note) -> Arrays:
    """An archive's arrays, with those renamed that can only be meant for an input."""
    names = [port.name for port in ports]
    if arrays.keys() & names:
        return arrays
    if list(arrays) == [f"arr_{at}" for at in range(len(names))]:
        if len(names) > 1:
            note(f"taking unnamed arrays as {', '.join(map(repr, names))}, in that order")
        return dict(zip(names, arrays.values(), strict=True))
    if len(names) > 1 or len(arrays) < 2:
        return arrays
    fits = [name for name in arrays if stacked(arrays[name], ports[0], lambda _: None) is not None]
    if len(fits) != 1:
        shapes = ", ".join(f"{name!r} {array.shape}" for name, array in list(arrays.items())[:6])
        raise InputError(
            f"cannot tell which array of {path} is input {names[0]!r} {ports[0].shape}: {shapes}",
            f"name it {names[0]!r}",
        )
    note(f"taking the array {fits[0]!r} as input {names[0]!r}")
    return {names[0] if name == fits[0] else name: array for name, array in arrays.items()}


def read_tensors(path: Path, ports: Sequence[Port], weights: Collection[str], note: Note) -> Arrays:
    """A file's arrays by input. Labels and the like are left out, but not arrays for `weights`."""
    if path.suffix.lower() == ".pb":
        label, array = _read_proto(path)
        return {_owner(path, label, ports): array}
    loaded = load_arrays(path, ports)
    if isinstance(loaded, np.ndarray):
        return {_owner(path, "", ports): loaded}
    arrays, names = _by_input(loaded, ports, path, note), {port.name for port in ports}
    others = [name for name in arrays if name not in names and name not in weights]
    if not others or not names <= arrays.keys():  # then a name is misspelt, as the caller will say
        return arrays
    note(f"ignoring {', '.join(map(repr, others[:6]))}: the model has no such input")
    return {name: array for name, array in arrays.items() if name not in others}
