"""What every layer needs and none owns: safe writing, text decoding, paths, progress and sample formats."""
