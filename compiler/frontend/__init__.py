"""From an ONNX file, as its exporter wrote it, to a graph in normal form."""
