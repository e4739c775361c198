"""Warnings: a sentence for people, and a stable code for programs. docs/troubleshooting.md lists the codes."""

import enum
from typing import NamedTuple


class Code(enum.StrEnum):
    FAR_END_SILENT = enum.auto()
    NO_PERMISSION = enum.auto()
    MIC_SILENT = enum.auto()
    FAR_END_IS_MIC = enum.auto()
    MIC_IN_FAR_END = enum.auto()
    CLIPPING = enum.auto()
    INVALID_SAMPLES = enum.auto()
    NO_ECHO = enum.auto()
    ECHO_LOST = enum.auto()
    ECHO_TOO_LATE = enum.auto()
    TAIL_TOO_SHORT = enum.auto()
    FAR_END_LATE = enum.auto()
    VOICE_RETURNED = enum.auto()
    CAUSE_UNCLEAR = enum.auto()
    HOLD_UNDONE = enum.auto()
    WRONG_RATE = enum.auto()
    CLOCK_DRIFT = enum.auto()
    PLAYBACK_SLIPS = enum.auto()
    TRACK_GAP = enum.auto()
    FILE_TRUNCATED = enum.auto()
    COPY_INCOMPLETE = enum.auto()
    BANK_FULL = enum.auto()
    BANK_NOT_SAVED = enum.auto()
    INTERNAL_FAULT = enum.auto()


class Notice(NamedTuple):
    code: Code
    text: str  # the problem, a semicolon, and what to try
