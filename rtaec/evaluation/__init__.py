"""Scenes, measures, the benchmark and the report."""
