"""Audio files, pipes and batches."""
