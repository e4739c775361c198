"""One stream: building it, running it, handing over its far end, the weights, statistics and diagnosis."""
