"""Calls whose far end holds the user's own voice, which must survive every one of them."""
