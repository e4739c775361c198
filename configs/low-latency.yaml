# The default canceller in shorter blocks: 128 samples at 16 kHz, 512 at 48 kHz.
version: 1
block: null
block_ms: 11
