"""Simulated sound devices, and a long live run."""
