"""Reading and writing audio files and pipes in pieces, for recordings and live runs alike."""
