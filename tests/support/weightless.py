"""Models whose weight data is absent."""

import numpy as np
from onnx import TensorProto


def save_without_weights(model, path):
    """Scalars and short vectors stay, since they may be bounds, exponents or sizes."""
    for tensor in model.graph.initializer:
        is_weight = tensor.data_type in (TensorProto.FLOAT, TensorProto.INT8)
        if is_weight and (len(tensor.dims) > 1 or np.prod(tensor.dims) > 4):
            tensor.ClearField("raw_data")
            tensor.data_location = TensorProto.EXTERNAL
            tensor.external_data.add(key="location", value="absent.bin")
    path.write_bytes(model.SerializeToString())
    return path
