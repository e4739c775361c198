"""The denoiser beside RNNoise, on speech in recorded noise: intelligibility, ratings, and Whisper's words."""

import argparse
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr
from numpy.typing import NDArray

from rtaec import cancel_echo
from rtaec.errors import require
from rtaec.support.samples import from_frames
from tools.benchmarks.words import Recogniser
from tools.long_calls.sounds import talk
from tools.tool import markdown_table, run_tool

RATE, ALONE_S, SPEECH_S, DEPTH_DB = 16000, 2, 9, 30
SNRS_DB, CLEAN_SNR_DB = (0, 5, 15), 60
RNNOISE_RATE, RNNOISE_FRAME, RNNOISE_DELAY = 48000, 480, 960

Signal = NDArray[Any]


def _rnnoise(mic: Signal) -> Signal:
    rnnoise = require("pyrnnoise.rnnoise", "peers", "RNNoise")
    samples, state = from_frames(soxr.resample(mic, RATE, RNNOISE_RATE), np.int16), rnnoise.create()
    frames = np.pad(samples, (0, RNNOISE_DELAY)).reshape(-1, RNNOISE_FRAME)
    out = np.concatenate([rnnoise.process_mono_frame(state, frame)[0] for frame in frames])
    rnnoise.destroy(state)
    return np.asarray(soxr.resample(out[RNNOISE_DELAY:] / 2**15, RNNOISE_RATE, RATE))


SYSTEMS: dict[str, Callable[[Signal], Signal]] = {
    "untouched": lambda mic: mic,
    "RNNoise": _rnnoise,
    "rtaec": lambda mic: cancel_echo(mic, np.zeros(len(mic)), RATE, config={"denoise_db": DEPTH_DB}),
}


def _mixtures(noises: Path, speech: Path, snrs_db: tuple[int, ...]) -> Iterator[tuple[Signal, Signal]]:
    """The voice, and the microphone."""
    rng = np.random.default_rng(snrs_db)
    for path in sorted(noises.glob("*.flac")):
        sound = soxr.resample(*soundfile.read(path, dtype="float32"), RATE)
        for snr_db in snrs_db:
            words = talk(rng, SPEECH_S * RATE, RATE, True, speech)
            voice = np.pad(words, (ALONE_S * RATE, 0))
            noise = np.resize(np.roll(sound, rng.integers(len(sound))), len(voice))
            yield voice, voice + noise * (words.std() / noise.std() * 10 ** (-snr_db / 20))


def _figures(clean: Callable[[Signal], Signal], mixtures: list[tuple[Signal, Signal]], whisper: Any) -> list[str]:
    """`whisper` is a recogniser and what it hears in each voice, or None."""
    stoi, dnsmos = require("pystoi", "peers", "ESTOI").stoi, require("speechmos.dnsmos", "peers", "DNSMOS")
    began = time.process_time()
    outputs = [clean(mic) for _, mic in mixtures]
    load = (time.process_time() - began) / len(mixtures) / (ALONE_S + SPEECH_S)
    pairs, alone = list(zip(mixtures, outputs, strict=True)), slice(RATE, ALONE_S * RATE)
    estoi = np.mean([stoi(voice, out, RATE, extended=True) for (voice, _), out in pairs])
    rating = np.mean([dnsmos.run(out[-SPEECH_S * RATE - 160 :].clip(-1, 1), RATE)["ovrl_mos"] for out in outputs])
    removed_db = np.median([20 * np.log10(mic[alone].std() / (out[alone].std() + 1e-9)) for (_, mic), out in pairs])
    cells = [f"{100 * estoi:.1f}", f"{rating:.2f}", f"{removed_db:.0f}", f"{load:.4f}"]
    if whisper is None:
        return [*cells, ""]
    recogniser, said = whisper
    wrong = sum(recogniser.wrong(words, out) for words, out in zip(said, outputs, strict=True))
    return [*cells, f"{100 * wrong / sum(map(len, said)):.1f} of {sum(map(len, said))}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("noises", type=Path, help="a folder of FLAC files that the denoiser was not trained on")
    parser.add_argument("speech", type=Path, help="a folder of English talkers")
    parser.add_argument("--whisper", metavar="MODEL", help="also count the words that it gets wrong")
    args, rows = parser.parse_args(), []
    recogniser = args.whisper and Recogniser(args.whisper)
    SYSTEMS["rtaec"](np.zeros(RATE))  # so that loading it is not timed
    for label, snrs_db in ("noisy", SNRS_DB), ("clean", (CLEAN_SNR_DB,) * 2):
        mixtures = list(_mixtures(args.noises, args.speech, snrs_db))
        whisper = recogniser and (recogniser, [recogniser.words(voice) for voice, _ in mixtures])
        rows += [[label, name, *_figures(clean, mixtures, whisper)] for name, clean in SYSTEMS.items()]
    print(markdown_table(["speech", "", "ESTOI, %", "DNSMOS", "noise alone, dB", "RTF", "words wrong, %"], rows))


if __name__ == "__main__":
    run_tool(main)
