"""What the voice agent frameworks' adapters share, and their parts."""
