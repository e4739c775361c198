"""Noticing that the echo was found, has changed or has gone, and recovering from that."""
