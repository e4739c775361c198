"""The words that Whisper gets wrong. The reference is model-labelled: what it hears in the clean speech."""

import string
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtaec.errors import InputError, require

PEAK = 0.5  # every signal is brought to this, so that no system gains by its level
MOST_TOKENS = 160  # more than half a minute of speech has; it ends a loop of invented words
_PUNCTUATION = str.maketrans(dict.fromkeys(string.punctuation.replace("'", ""), " "))


class Recogniser:
    """`model` is a name such as "base", or a folder, for faster-whisper. Audio is English, at 16 kHz."""

    def __init__(self, model: str) -> None:
        self._distance = require("rapidfuzz.distance", "peers", "counting words").Levenshtein.distance
        whisper = require("faster_whisper", "peers", "counting words")
        try:
            self._model = whisper.WhisperModel(model, device="cpu", compute_type="int8")
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(f"Whisper's model {model} does not load ({error}); try the name base") from error

    def words(self, audio: NDArray[Any]) -> list[str]:
        scaled = (audio * PEAK / (np.abs(audio).max() + 1e-9)).astype(np.float32)
        greedy = {"beam_size": 1, "temperature": 0, "max_new_tokens": MOST_TOKENS, "no_speech_threshold": None}
        segments = self._model.transcribe(scaled, language="en", without_timestamps=True, **greedy)[0]
        return [word for each in segments for word in each.text.lower().translate(_PUNCTUATION).split()]

    def wrong(self, said: list[str], audio: NDArray[Any]) -> int:
        """Words that are changed, lost or added; but no more than were said."""
        return int(min(self._distance(said, self.words(audio)), len(said)))
