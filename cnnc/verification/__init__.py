"""Is a bundle right? Its run is compared with an integer reference and with ONNX Runtime."""

DEFAULT_TOLERANCE = 0.05  # relative L2 error of an output
