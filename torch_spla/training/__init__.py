"""Sampling the weights of a module: the parts of `SPLASampler`, `sample_module`, predictions."""
