"""Fitting the verdict on whether a shared sound is an echo."""
