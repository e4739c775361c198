"""The linear canceller: Kalman filters that estimate the echo, and the guard on their output."""
