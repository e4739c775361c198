"""Live audio: a session runs the canceller on a back end, which is a card, JACK, or a desktop's sound system."""
