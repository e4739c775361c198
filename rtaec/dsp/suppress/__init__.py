"""Removing the echo that the linear canceller leaves."""
