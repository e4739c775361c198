"""Numba kernels, one stage a file, and the block step that chains them."""
