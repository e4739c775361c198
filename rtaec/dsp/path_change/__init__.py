"""Noticing that the echo path has changed, and recovering: by a backup filter, or by learning anew."""
