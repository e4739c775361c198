"""Banks of impulse responses: the file format, and the ways to make one."""
