"""Is a bundle right? Its run is compared with an integer reference and with ONNX Runtime."""
