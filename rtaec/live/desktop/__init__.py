"""A desktop's sound system: system audio and the virtual microphone."""
