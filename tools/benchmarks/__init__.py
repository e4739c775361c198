"""Speed, and what a bank is worth."""
