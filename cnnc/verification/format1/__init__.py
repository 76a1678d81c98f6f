"""The layers of a bundle of format 1, which has no `layers.json`.

Its manifest says which nodes each step holds, and `model.onnx` what they do. This package is
frozen: it states what format 1 meant, however the compiler would lower those nodes today.
"""

from cnnc.verification.format1.records import read_format_1

__all__ = ["read_format_1"]
