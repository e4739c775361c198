"""How the far end gets into the stream: paired with the microphone, or through the inbox."""
