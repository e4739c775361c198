"""The toolkit for compiled code, on top of Numba. It knows nothing of audio."""
