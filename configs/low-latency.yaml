# The default canceller in shorter blocks: 128 samples at 16 kHz, 256 at 48 kHz.
version: 1
block: null
block_ms: 9
