"""A detector as an ONNX graph, from its torch stages."""
