"""Finding and following the delay at which the far end is in the microphone."""
