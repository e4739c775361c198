"""The denoiser: a small network of its own, behind the gain against the echo and on the same frames."""
