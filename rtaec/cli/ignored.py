"""Warnings of settings and options that others make void. They are no errors, since scripts may rely on them."""

import argparse
import logging
import os
from collections.abc import Iterable
from pathlib import Path

from rtaec.config import Config

_SUPPRESSOR = ("suppression", "suppression_in_talk", "denoise_db")
_ADAPTIVE = (*_SUPPRESSOR, "max_delay_ms")
_PUBLISHED_BANK = ("uncertainty_with_bank", "neighbours", "distance", "projection", "prior_scale")
_PUBLISHED = ("transition", "weight_smoothing", "noise_smoothing", "uncertainty", "weight_power", *_PUBLISHED_BANK)


def warn_ignored(name: str, when: str, advice: str = "leave it out") -> None:
    logging.getLogger("rtaec").warning("%s has no effect %s; %s", name, when, advice)


def warn_of_keys(config: Config, has_bank: bool, learns: bool) -> None:
    """Of each key that differs from its default in vain, with the first reason that applies."""
    published, defaults, named = config.method == "published", Config(), set[str]()
    for applies, keys, when, remedy in (
        (published, _ADAPTIVE, "with the paper preset's method", "use another preset"),
        (not published, _PUBLISHED, "with the adaptive method", "add --preset paper"),
        (config.linear, _SUPPRESSOR, "with linear, which turns the suppressor off", "leave out --linear"),
        (config.block is not None, ("block_ms",), "while block is set", "add --set block=null"),
        (config.delay_ms is not None, ("max_delay_ms",), "with a fixed delay_ms", "leave out --delay-ms"),
        (not learns, ("learn_limit",), "while no bank is learnt", "add --learn"),
        (not (has_bank or learns), ("search", *_PUBLISHED_BANK), "without a bank", "add --bank"),
        (has_bank, ("uncertainty",), "with a bank", "set uncertainty_with_bank"),
        (config.projection == "hard", ("prior_scale",), "with a hard projection", "set projection to soft"),
    ):
        for key in keys if applies else ():
            if key not in named and getattr(config, key) != getattr(defaults, key):
                named.add(key)
                warn_ignored(key, when, f"{remedy}, or leave {key} out")


def warn_of_raw_options(args: argparse.Namespace, inputs: Iterable[Path]) -> None:
    from rtaec.audiofile.reader import RAW_SUFFIXES, STANDARD

    def is_raw(path: Path | None) -> bool:
        return path is not None and (path == STANDARD or path.suffix.lower() in RAW_SUFFIXES)

    reads_raw = args.raw_rate is not None and any(is_raw(path) or not os.path.isfile(path) for path in inputs)
    if args.raw_rate is not None and not reads_raw:
        warn_ignored("--raw-rate", "on files with a header", "end the name of headerless PCM in .raw, or leave it out")
    if args.raw_channels != 1 and args.raw_rate is None:
        warn_ignored("--raw-channels", "without --raw-rate", "add that, or leave it out")
    if args.raw_format != "s16" and not (reads_raw or is_raw(args.output)):
        warn_ignored("--raw-format", "unless raw PCM is read or written")
