"""Warnings: the slow analyses of an echo that stays, and the sentences. dsp/warnings.py has the cheap ones."""
