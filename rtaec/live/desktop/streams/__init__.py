"""PulseAudio, Windows and macOS, where each device is a stream of its own."""
