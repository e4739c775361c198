"""The kinds of far end."""

PAIRED = 0  # it comes with the microphone, frame for frame
QUEUED = 1  # it is handed over before it is played
CAPTURED = 2  # it is recorded from the system's audio, on a clock of its own
