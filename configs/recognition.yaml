# For a speech recogniser, which minds a hole in a word more than some echo beside it. The adapters' default.
version: 1
suppression_in_talk: 0.5
