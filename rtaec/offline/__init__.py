"""Cleaning recordings, one by one or in batches."""
