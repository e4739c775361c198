"""Pitch, phases, envelopes and the match with the far end, against plain NumPy and known signals."""

import numpy as np
import pytest
from kit import normal
from scipy import signal

from rtaec.dsp.suppress import envelope_delay, in_step, matching, phases, pitch, spectra, terms
from rtaec.dsp.suppress.framing import FRAME_S
from rtaec.dsp.suppress.scales import BINS, COARSE
from rtaec.jit.state import filled, zeros

STEP_S = 0.016


def ripple(power):
    logs = np.pad(np.log2(power), terms.RIPPLE_REACH, "reflect")
    return (terms.RIPPLE_SCALE * (np.log2(power) - np.convolve(logs, np.full(9, 1 / 9), "valid"))).astype("f4")


@pytest.mark.parametrize("hz", [95, 140, 230, 410])
def test_the_comb_predicts_the_harmonics_that_an_echo_hides(rng, hz):
    tone = np.cos(2 * np.pi * hz * np.arange(1, 3900 // hz)[:, None] * np.arange(512) / 16000 + normal(rng, 1, 1)).sum(
        0
    )
    powers, values = filled(1e-3, spectra.POWER_ROWS, BINS), zeros(spectra.TERMS, BINS)
    powers[spectra.ERROR] = abs(np.fft.rfft(tone * np.sin(np.pi * np.arange(512) / 512))[:BINS]) ** 2 + 1
    powers[[spectra.ERROR, spectra.RESIDUAL], 48:64] = 1e6
    values[spectra.RIPPLE], state, bands = ripple(powers[spectra.ERROR]), pitch.Pitch(STEP_S), zeros(pitch.PITCH_BANDS)
    for _ in range(20):
        pitch.find_pitch(state, powers, values)
    pitch.describe_pitch(state, bands)
    chances = 2 ** (pitch.SHARPNESS * (state.evidence @ state.finders).astype(float))
    np.testing.assert_allclose(
        values[spectra.COMB, : pitch.COMB_BINS], chances @ state.teeth / chances.sum(), atol=2e-3
    )
    np.testing.assert_allclose(bands, pitch.SALIENCE_SCALE * state.salience.reshape(-1, 4).max(1))
    truth = np.cos(2 * np.pi * np.arange(48, 64) / FRAME_S / hz)
    assert np.corrcoef(values[spectra.COMB, 48:64], truth)[0, 1] > 0.7


def test_phases_tell_a_residue_of_the_echo_and_a_steady_tone_from_noise(rng):
    error, echo = normal(rng, 2, 60, BINS) + 1j * normal(rng, 2, 60, BINS)
    error[:, :64], error[:, 64:128] = 0.1j * echo[:, :64], np.exp(1j * np.arange(60)[:, None] * normal(rng, 64))
    state, powers, values, mean = phases.Phases(STEP_S), zeros(spectra.POWER_ROWS, BINS), zeros(spectra.TERMS, BINS), 0
    for left, estimate in zip(error, echo, strict=True):
        powers[spectra.ERROR], powers[spectra.ECHO] = abs(left) ** 2, abs(estimate) ** 2
        phases.compare_phases(state, *(np.float32([x.real, x.imag]) for x in (left, estimate)), powers, values)
        mean = state.keep * mean + (1 - state.keep) * np.exp(1j * np.angle(left / estimate))
    coherence, steadiness = values[spectra.COHERENCE] / phases.COHERENCE_SCALE, powers[spectra.STEADINESS] / 2
    np.testing.assert_allclose(coherence, abs(mean) ** 2, atol=1e-4)
    np.testing.assert_allclose(steadiness, np.cos(np.diff(np.angle(error[-3:]), 2, axis=0)[0]), atol=1e-4)
    assert coherence[:64].min() > 0.99 > 0.2 > coherence[128:].mean() and steadiness[64:128].min() > 0.99


@pytest.mark.parametrize("lag", [0, 7, 50])
def test_an_echo_is_matched_in_its_first_frame_and_a_stranger_is_not(rng, lag):
    far, stranger = np.exp(2 * normal(rng, 2, 100, BINS))
    state, out, scores = matching.Matching(STEP_S), zeros(16), []
    for frame, played in enumerate(far):
        heard = far[frame - lag] if frame == 99 else stranger[frame]
        matching.take_played(state, played, 1.0)
        matching.match(state, ripple(heard), heard, zeros(BINS), 0, False, out)
        scores.append(out[0] / matching.SCORE_SCALE)
    assert state.best[0] == lag and scores[-1] > 1.3 * max(scores[5:-1])
    rows = np.array(
        [(ripple(p) * p / (p + matching.FAINT))[: matching.MATCHED_BINS] for p in far[::-1][: matching.LAGS]]
    )
    own = ripple(heard)[: matching.MATCHED_BINS]
    length, least = np.linalg.norm(own), matching.LEAST_LENGTH
    expected = rows @ own / np.hypot(np.linalg.norm(rows, axis=1), least) / (length + least)
    np.testing.assert_allclose(state.by_lag, expected * length**2 / (length**2 + 4 * least**2), atol=1e-3)


def test_bands_keep_step_with_their_own_far_end_or_with_its_bass_and_a_stranger_with_neither(rng):
    def recent(values, seconds, start=0.0):
        keep = np.exp(-STEP_S / seconds)
        return start + signal.lfilter([1 - keep], [1, -keep], values - start, axis=0)

    played, bass, stranger = np.exp(recent(6 * normal(rng, 3, 800, COARSE).swapaxes(0, 1), 0.1)).swapaxes(0, 1)
    bass = bass[:, :1].repeat(COARSE, 1)
    left, state = np.c_[played[:, :5] / 9, bass[:, :5], stranger[:, :6]], in_step.InStep(STEP_S)
    out = np.zeros(in_step.STEP_FEATURES, "f4")
    for i in range(800):
        in_step.compare_steps(state, left[i].astype("f4"), 2.0, played[i].astype("f4"), bass[i, 0], 3.0, out)
    start, powers = np.log2(in_step.RANGE), np.stack([left / 2, played / 3, bass / 3], 1)
    envelopes = recent(np.log2(powers + in_step.RANGE), in_step.SMOOTHING_S, start)
    changes = envelopes - np.r_[np.full((1, 3, COARSE), start), recent(envelopes, in_step.TREND_S, start)[:-1]]
    changes, ours = changes.clip(-envelope_delay.LARGEST_CHANGE, envelope_delay.LARGEST_CHANGE), out / in_step.SCALE
    for seconds, correlations in zip(in_step.MEMORIES_S, ours.reshape(-1, 2, COARSE), strict=True):
        sizes = np.sqrt(recent(changes**2, seconds)[-1] + in_step.DOUBT)
        products = recent(changes[:, :1] * changes[:, 1:], seconds)[-1]
        np.testing.assert_allclose(correlations, products / (sizes[:1] * sizes[1:]), atol=2e-3)
    assert min(*correlations[0, :5], *correlations[1, 5:10]) > 0.9 > 0.5 > abs(correlations[:, 10:]).max()
