"""PipeWire, where one client gets the microphone and the far end in step."""
