"""From an ONNX model to loop nests for the cores. `driver` runs the stages in order."""
