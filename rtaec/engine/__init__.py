"""One stream: building it, running it, the far end's timeline, the weights, statistics and diagnosis."""
