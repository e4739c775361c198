"""Vectors, small solves, FFTs, bands and signal history: what the stages are built from."""
