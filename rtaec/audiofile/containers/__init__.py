"""What recorders save, read and written through PyAV. That is slow to load: import these only when needed."""
