"""A solution as an ONNX model."""
