"""What runs in a device's callback or beside it, without the GIL: rings, the worker, and joining two clocks."""
