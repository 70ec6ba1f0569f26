"""Numba kernels for the CPU. Each works on one frame in float32 and releases the GIL."""
