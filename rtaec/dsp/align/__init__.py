"""Bringing the far end into step with its echo: the delay line, the delay search and clock drift."""
