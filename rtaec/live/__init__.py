"""Live audio: rings, PortAudio, JACK, PipeWire and their supervision."""
