"""Help from a bank of the room's impulse responses."""
