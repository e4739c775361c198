# The default canceller in blocks of 10 ms: 160 samples at 16 kHz, 480 at 48 kHz.
version: 1
block: null
block_ms: 10
