"""Tests load ONNX Runtime themselves, so its telemetry is turned off before any of them."""

import os

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
