"""Training the suppressor's network. docs/model-card.md has the commands."""
