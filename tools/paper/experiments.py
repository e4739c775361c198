"""The paper's four experiments, run through `EchoCanceller`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from rtaec import Config, EchoCanceller
from rtaec.bank.file import Bank
from rtaec.evaluation.measures import mismatch_db
from rtaec.evaluation.scenes import echo_of
from tools.paper.data import RATE, TAPS, Experiment, Talkers, make_trial

BLOCK = 512
SMOOTHING = 0.8  # per block, for the expectations in the paper's ERLE; the paper does not give its factor
BASELINE, EUCLIDEAN, HARD, SOFT = (
    "Kalman filter",
    "KF-ASP (d_euc, Proj.)",
    "KF-ASP (d_kf, Proj.)",
    "KF-ASP (d_kf, Comb.)",
)
PRIOR, ORACLE_GT, ORACLE_NN = "rtaec default", "Oracle GT", "Oracle NN"

Results = dict[str, NDArray[Any]]  # estimator -> (trials, ERLE and mismatch, blocks)


def estimators(**keys: Any) -> dict[str, Config]:
    """`keys` override the paper preset."""
    paper = {"search": "exhaustive"} | keys
    return {
        BASELINE: Config.load("paper", **paper),
        EUCLIDEAN: Config.load("paper", **paper, distance="euclidean", projection="hard"),
        HARD: Config.load("paper", **paper, projection="hard"),
        SOFT: Config.load("paper", **paper),
        PRIOR: Config(tail_ms=1000 * TAPS / RATE, linear=True),
    }


def _erle(echo: NDArray[Any], left: NDArray[Any]) -> NDArray[Any]:
    before, after = (
        lfilter([1], [1, -SMOOTHING], np.square(x).reshape(-1, BLOCK).sum(1)) + 1e-20 for x in (echo, left)
    )
    return np.asarray(10 * np.log10(before / after))


def _identify(
    canceller: EchoCanceller, paths: NDArray[Any], far_end: NDArray[Any], mic: NDArray[Any]
) -> tuple[Any, Any]:
    """The aligned output, and the system mismatch after each block."""
    pieces, mismatch = [], []
    for heard, played in zip(mic.reshape(-1, BLOCK), far_end.reshape(-1, BLOCK, 2), strict=True):
        pieces.append(canceller.process(heard, played))
        padded = np.pad(canceller.impulse_response[0], ((0, 0), (0, paths.shape[1] - TAPS)))
        if delay := canceller.response_delay:
            padded = np.stack([echo_of(taps, np.ones((1, 1)), delay) for taps in padded])
        mismatch.append(mismatch_db(paths, padded))
    return np.concatenate([*pieces, canceller.flush()])[canceller.latency :], mismatch


def run_experiment(
    experiment: Experiment,
    bank: Bank,
    talkers: Talkers,
    trials: int,
    configs: dict[str, Config],
    advance: Callable[[float], None],
) -> Results:
    results: dict[str, list[Any]] = {}
    for trial in range(trials):
        paths, *signals = make_trial(experiment, talkers, np.random.default_rng([trial, *experiment.title.encode()]))
        far_end, echo, interference = (signal[: len(signal) // BLOCK * BLOCK] for signal in signals)
        for name, config in configs.items():
            canceller = EchoCanceller(RATE, 2, bank=None if name == BASELINE else bank.path, config=config)
            out, mismatch = _identify(canceller, paths, far_end, echo + interference)
            results.setdefault(name, []).append([_erle(echo, out - interference), mismatch])
        nearest = bank.rirs[np.square(bank.rirs - paths[:, :TAPS]).sum((1, 2)).argmin()]
        for name, fixed in ((ORACLE_GT, paths[:, :TAPS]), (ORACLE_NN, nearest)):
            erle = _erle(echo, echo - echo_of(far_end, fixed))
            results.setdefault(name, []).append([erle, np.full(len(erle), mismatch_db(paths, fixed))])
        advance(1)
    return {name: np.array(rows) for name, rows in results.items()}


def during(curves: NDArray[Any], start_s: float, stop_s: float) -> NDArray[Any]:
    """The mean of the last axis between two times."""
    return np.asarray(curves[..., round(start_s * RATE / BLOCK) : round(stop_s * RATE / BLOCK)].mean(-1))
