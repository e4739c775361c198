"""The paper's equations in plain NumPy: full DFT matrices' worth of bins, float64, one partition."""

import numpy as np


def algorithm_1(mic, far_end, config, bank=None):
    """Return the prior errors and the last impulse responses. `bank` is (entries, loudspeakers, L)."""
    R = L = config.block
    M, B, A = R + L, far_end.shape[1], config.transition
    w = np.zeros((M, B), complex)
    P = np.tile(np.eye(B) * (config.uncertainty if bank is None else config.uncertainty_with_bank), (M, 1, 1)) + 0j
    psi_w, psi_n = np.full((M, B), config.weight_power), np.zeros(M)
    x, errors = np.pad(far_end, ((L, 0), (0, 0))), []
    for start in range(0, len(mic) - R + 1, R):
        X = np.fft.fft(x[start : start + M], axis=0)
        error = mic[start : start + R] - np.fft.ifft((X * w).sum(1)).real[L:]
        errors.append(error)
        w = A * w if error @ error > np.sum(mic[start : start + R] ** 2) else w
        e = np.fft.fft(np.concatenate([np.zeros(L), error]))
        psi_w = config.weight_smoothing * psi_w + (1 - config.weight_smoothing) * abs(w) ** 2
        psi_n = config.noise_smoothing * psi_n + (1 - config.noise_smoothing) * abs(e) ** 2
        P = A**2 * P + (1 - A**2) * psi_w[:, :, None] * np.eye(B)
        D = np.einsum("fi,fij,fj->f", X, P, X.conj()).real + M / R * psi_n
        gain = np.einsum("fij,fj->fi", P, X.conj()) / D[:, None]
        w = w + np.fft.fft(np.fft.ifft(gain * e[:, None], axis=0)[:L], M, axis=0)
        P = P - R / M * np.einsum("fi,fl,flj->fij", gain, X, P)
        if bank is not None:
            w = _denoised(w, np.einsum("fii->fi", P).real, psi_w, bank, config)
    return np.concatenate(errors), np.fft.ifft(w, axis=0).real[:L].T


def affine_projection(taps, neighbours):
    offset = neighbours.mean(0)
    V = (neighbours[:-1] - offset).T
    return offset + V @ np.linalg.lstsq(V, taps - offset, rcond=1e-9)[0]


def _denoised(w, diagonal, psi_w, bank, config):
    (M, B), L = w.shape, bank.shape[2]
    squared = abs(np.fft.fft(bank, M) - w.T) ** 2
    distance = (squared / diagonal.T if config.distance == "kalman" else squared).sum((1, 2))
    neighbours = bank[np.argsort(distance)[: config.neighbours]].reshape(-1, B * L)
    taps = affine_projection(np.fft.ifft(w, axis=0).real[:L].T.ravel(), neighbours)
    projected = np.fft.fft(taps.reshape(B, L), M).T
    alpha = diagonal / (diagonal + config.prior_scale * psi_w) if config.projection == "soft" else 1
    return (1 - alpha) * w + alpha * projected


def unpack_hermitian(packed):
    """(..., B, B, bins) as the kernels store P -> complex (..., bins, B, B)."""
    matrix = np.moveaxis(packed, -1, -3).astype(float)
    upper = np.triu(matrix, 1) + 1j * np.triu(matrix.swapaxes(-1, -2), 1)
    return upper + upper.conj().swapaxes(-1, -2) + matrix * np.eye(matrix.shape[-1])


def unpack_weights(packed):
    """(..., B, 2, bins) -> complex (..., bins, B)."""
    return (packed[..., 0, :] + 1j * packed[..., 1, :]).swapaxes(-1, -2)
