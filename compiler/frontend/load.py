"""Reading an ONNX file and its tensors, with a plain cause for every way that can fail."""

import re
from math import prod
from pathlib import Path

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import TensorProto, helper, numpy_helper

from grammars.errors import InputError
from grammars.tooling.arrays import Array

MAX_TENSOR_ELEMENTS = 1 << 28
MAX_MODEL_BYTES = (1 << 31) - (1 << 20)  # a protocol buffer's limit, less room for the graph

_OTHER_FORMATS = {
    b"version https://git-lfs": ("is a Git LFS pointer, not the model", "run: git lfs pull"),
    b"PK\x03\x04": ("is a zip archive or a PyTorch checkpoint", "unpack it, or export to ONNX"),
    b"\x1f\x8b": ("is gzip-compressed", "unpack it first"),
    b"\x89HDF": ("is an HDF5 (Keras) file", "export it to ONNX"),
    b"\x80": ("is a pickle, which cnnc never loads", "export the model to ONNX"),
    b"<": ("is HTML or XML, not ONNX", "download the raw file, not the page that shows it"),
}


def read_model(path: Path) -> onnx.ModelProto:
    """The model in a file, without its external data."""
    try:
        if path.stat().st_size > MAX_MODEL_BYTES:
            raise InputError(f"{path} is past the limit of 2 GB for a model")
        data = path.read_bytes()
    except OSError as cause:
        raise InputError(f"cannot read {path}: {cause.strerror}") from None
    if not data:
        raise InputError(f"{path} is empty")
    for magic, (what, hint) in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise InputError(f"{path} {what}", hint)
    try:
        model = onnx.load_model_from_string(data)
    except DecodeError:
        what = "a truncated or damaged" if data[0] == 8 else "not an"  # 8 tags the IR version
        raise InputError(f"{path} is {what} ONNX file") from None
    if not model.HasField("graph") or (model.ir_version >= 3 and not model.opset_import):
        raise InputError(f"{path} is truncated or not an ONNX model: it lacks a graph or an opset")
    return model


def check_size(name: str, shape: tuple[int, ...]) -> None:
    if any(size < 0 for size in shape):
        raise InputError(f"tensor {name!r} has the impossible shape {shape}")
    if prod(shape) > MAX_TENSOR_ELEMENTS:
        limit = f"the limit of {MAX_TENSOR_ELEMENTS} elements"
        raise InputError(f"tensor {name!r} of shape {shape} is past {limit}")


def missing_shape(name: str) -> InputError:
    message = f"the data of {name!r} is missing, and the model's shapes depend on it"
    return InputError(message, "put the model's external data beside it")


def element_type(code: int, owner: str) -> np.dtype[np.generic]:
    """The NumPy type of an ONNX element type. `owner` says what has it, for the refusal."""
    name = TensorProto.DataType.Name(code) if code in TensorProto.DataType.values() else code
    if code not in helper.get_all_tensor_dtypes() or "COMPLEX" in str(name):
        message = f"{owner} has the element type {name}, which cnnc cannot decode"
        raise InputError(message, "export the model with real numbers, or upgrade onnx")
    return helper.tensor_dtype_to_np_dtype(code)


def _stored_bytes(tensor: TensorProto) -> int:
    """Types of under eight bits are packed, and have their width in their name."""
    dtype = helper.tensor_dtype_to_np_dtype(tensor.data_type)
    packed = re.match(r"(?:U?INT|FLOAT)([246])(?!\d)", TensorProto.DataType.Name(tensor.data_type))
    bits = int(packed[1]) if packed else 8 * dtype.itemsize
    return -(-prod(tensor.dims) * bits // 8)


def _external_bytes(tensor: TensorProto, model_path: Path | None) -> bytes | None:
    fields = {entry.key: entry.value for entry in tensor.external_data}
    if model_path is None:
        return None
    location = fields.get("location", "")
    path = (model_path.parent / location.replace("\\", "/")).resolve()
    # Download caches link the model and its data into one folder elsewhere.
    folders = (model_path.parent.resolve(), model_path.resolve().parent)
    if not any(path.is_relative_to(folder) for folder in folders):
        message = f"the data of {tensor.name!r} is outside the model's folder: {location!r}"
        raise InputError(message, "keep external data beside the model")
    if not path.is_file():
        return None
    size = _stored_bytes(tensor)
    length = min(int(fields.get("length", size)), size)
    with path.open("rb") as file:
        file.seek(int(fields.get("offset", 0)))
        data: bytes = file.read(length)
    if len(data) < length or data.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is truncated or a Git LFS pointer: it lacks {tensor.name!r}")
    return data


def _has_data(tensor: TensorProto) -> bool:
    fields = (tensor.float_data, tensor.int32_data, tensor.int64_data, tensor.double_data)
    listed = any(fields) or bool(tensor.uint64_data or tensor.string_data)
    return listed or tensor.HasField("raw_data") or 0 in tensor.dims


def with_data(tensor: TensorProto, model_path: Path | None) -> TensorProto | None:
    """The tensor with its external data inside it, or None if the model comes without that."""
    check_size(tensor.name, tuple(tensor.dims))
    element_type(tensor.data_type, f"tensor {tensor.name!r}")
    if tensor.data_location != TensorProto.EXTERNAL:
        return tensor if _has_data(tensor) else None
    inline = TensorProto()
    inline.CopyFrom(tensor)
    inline.ClearField("external_data")
    inline.ClearField("data_location")
    if not _has_data(inline):
        try:
            data = _external_bytes(tensor, model_path)
        except (OSError, ValueError, OverflowError) as cause:
            raise InputError(f"cannot read the tensor {tensor.name!r}: {cause}") from None
        if data is None:
            return None
        inline.raw_data = data
    return inline


def read_tensor(tensor: TensorProto, model_path: Path | None) -> Array | None:
    """A tensor's values, or None if the model comes without them."""
    if (inline := with_data(tensor, model_path)) is None:
        return None
    try:
        return as_float32(numpy_helper.to_array(inline))
    except (ValueError, TypeError, KeyError, IndexError) as cause:
        raise InputError(f"cannot read the tensor {tensor.name!r}: {cause}") from None


def read_sparse(sparse: onnx.SparseTensorProto, name: str, model_path: Path | None) -> Array:
    """A sparse tensor made dense. Its indices are either flat or rows of coordinates."""
    shape = tuple(sparse.dims)
    check_size(name, shape)
    values = read_tensor(sparse.values, model_path)
    if values is not None and not values.size:
        return np.zeros(shape, values.dtype)
    if values is None or (where := read_tensor(sparse.indices, model_path)) is None:
        raise InputError(f"the data of the sparse tensor {name!r} is missing")
    dense = np.zeros(prod(shape), values.dtype)
    try:
        coordinates = tuple(where.reshape(values.size, -1).T)
        dense[np.ravel_multi_index(coordinates, shape if where.ndim > 1 else dense.shape)] = values
    except (ValueError, TypeError):
        message = f"the indices of the sparse tensor {name!r} do not fit its values or its shape"
        raise InputError(message) from None
    return dense.reshape(shape)


def as_float32(array: Array) -> Array:
    """The compiler works in float32, whatever float type the model uses."""
    if array.dtype.name in ("float16", "float64", "bfloat16"):
        with np.errstate(over="ignore"):
            return array.astype(np.float32)
    return array
