"""Training the denoiser. Its scenes need no echo canceller, so each is made afresh and used once."""
