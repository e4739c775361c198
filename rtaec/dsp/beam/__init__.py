"""One voice from several microphones."""
