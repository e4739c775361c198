"""The canceller for other languages: its kernels and states, linked into a C library or an npm package."""
