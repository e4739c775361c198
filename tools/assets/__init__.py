"""The README's picture, and the tests' speech."""
