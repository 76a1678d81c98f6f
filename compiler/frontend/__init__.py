"""From an ONNX file to a network of mesh layers and host steps."""
