"""The joint receiver with `off_grid=False` for one frame, literally, with LMMSE as its detector."""

import itertools

import numpy as np
from reference import llr, qam
from scipy.special import logsumexp, softmax

ANGLES = np.array([-1.57, -1.15, -0.85, -0.6, -0.4, -0.25, -0.12, 0])
ANGLES = np.append(ANGLES, -ANGLES[-2::-1])


def doppler_map(h, J0, tones, jakes, odds, floor, c):
    """γ of one delay mode."""
    E = np.array([(b.conj() @ J0 @ b).real for b in tones])
    t, s = abs(tones.conj() @ h) ** 2 / E, E / 3
    logits = np.log(c["path_odds"] * odds * jakes) + c["sharpness"] * (
        t * s / (1 + s) - np.log1p(s)
    )
    *w, none = softmax([*logits, 0])
    rest = (h.conj() @ np.linalg.solve(loaded(J0), h)).real - w @ t - c["diffuse_margin"] * len(h)
    diffuse = c["diffuse_scale"] * np.logaddexp(0, rest) / E.mean() + c["floor"] * floor
    return c["path_scale"] * np.array(w) / (none + 1 / (1 + t)) / E + jakes * diffuse


def loaded(matrix):
    return matrix + 1e-6 * np.trace(matrix).real * np.eye(len(matrix))


def align(mean, variance, pilot, stretch, modulation, c):
    """By enumerating every sequence of rotations."""
    points, variance = qam(modulation)[1], variance / c["trust"]
    sent = np.exp(1j * ANGLES)[:, None, None] * (points + pilot[:, None])
    logits = -(abs((mean + pilot)[:, None] - sent) ** 2) / variance[:, None]
    count = stretch.max() + 1
    own = np.array([logsumexp(logits, 2)[:, stretch == g].sum(1) for g in range(count)])
    own = c["phase_evidence"] * own - (ANGLES / c["phase_spread"]) ** 2 / 2
    tracks = np.array(list(itertools.product(range(len(ANGLES)), repeat=count)))
    steps = (np.diff(ANGLES[tracks]) / c["phase_step"]) ** 2 / 2
    chance = softmax(own[range(count), tracks].sum(1) - steps.sum(1))
    marginal = np.array([np.bincount(tracks[:, g], chance) for g in range(count)])[stretch]
    posterior = np.einsum("ma,amp->mp", marginal, softmax(logits, 2))
    x = posterior @ points
    return x, posterior @ abs(points) ** 2 - abs(x) ** 2


def slip(mean, variance, pilot, centres, max_doppler, modulation):
    """φ and f."""
    shrunk, moment = (mean + pilot) / (1 + variance), np.mean(qam(modulation)[1] ** 4).real
    found, reach = {}, int(np.ceil(32 * max_doppler))
    for phase, f in itertools.product(
        np.arange(-8, 8) * np.pi / 8, np.arange(-reach, reach + 1) / 16
    ):
        back = shrunk * np.exp(-1j * (phase + 2 * np.pi * f * centres))
        score = np.vdot(pilot, back) + moment * np.sum(back**4) / max(np.mean(abs(back) ** 8), 0.1)
        far = abs(phase) + 2 * np.pi * abs(f) * abs(centres).max() > 1
        found[2 * score.real - 3 * far - 0.1 * abs(f)] = (phase * far, f * far)
    return found[max(found)]


def receive(r, noise, S, p, rho, shifts, basis, hats, stretch, coefficients, profile, modulation):
    """`shifts` are the lags' matrices. `coefficients` holds each control's [rounds, 4]."""
    (M, m), (D, u, tones, cells, jakes, max_delay, max_doppler) = S.shape, basis
    K, Q = D.shape[1], len(u)
    sent_power = np.sum(abs(S) ** 2, 1)
    envelope = np.mean([np.roll(sent_power, lag) for lag in range(max_delay + 1)], 0)

    def heard(values):
        return values @ envelope / envelope.sum()

    def local(values):
        return (hats @ values / hats.sum(1)) @ hats

    centres = np.floor(np.arange(M) @ abs(S) ** 2 + 0.25) / M
    times, centres = np.arange(M) / M - centres.mean(), centres - centres.mean()
    power = (np.vdot(r, r).real - M * noise) / m
    r, noise = r / np.sqrt(power), noise / power
    x, v, taps = np.zeros(m, complex), np.ones(m), np.zeros((K, Q), complex)
    for index in range(len(coefficients["floor"])):
        s = S @ (np.sqrt(1 - rho) * x + np.sqrt(rho) * p)
        doubt = np.array([abs(T) @ ((1 - rho) * abs(S) ** 2 @ v) for T in shifts])
        echoes = D.T @ np.array([T @ s for T in shifts])
        A = np.stack([echoes[k] * u[q] for k in range(K) for q in range(Q)], 1)
        e = r - A @ taps.ravel()
        snr = np.clip(-np.log10(noise) - 0.4 * (qam(modulation)[0].shape[1] + 1), -1.5, 1.5)
        misfit = np.log10(np.clip(heard(abs(e) ** 2) / noise, 0.1, 100)) * (index > 0)
        inputs = [1, snr, np.log10(v.mean() + 0.01) + 1, misfit]
        c = {name: np.exp(values[index] @ inputs) for name, values in coefficients.items()}

        N = noise + c["interference_weight"] * np.sum(abs(D @ taps @ u) ** 2 * doubt, 0)
        N += c["residual_weight"] * max(heard(abs(e) ** 2) - noise, 0) * envelope / heard(envelope)
        N += c["local_weight"] * np.maximum(local(abs(e) ** 2) - noise, 0)
        W = c["confidence"] / N
        V = (u * W * doubt.mean(0)) @ u.T
        slope = A.conj().T @ (W * e) - c["shrinkage"] * (taps @ V).ravel()
        J = (A.conj().T * W) @ A / (c["relaxation"] if index else 1)
        J0 = np.mean([J[k * Q : k * Q + Q, k * Q : k * Q + Q] for k in range(K)], 0)
        linear = slope + J @ taps.ravel()
        for _ in range(2):
            h = taps @ J0 + (linear - J @ taps.ravel()).reshape(K, Q)
            gamma = [doppler_map(h[k], J0, tones, jakes, *profile[k], c) for k in range(K)]
            precisions = [np.linalg.inv(loaded(np.tensordot(g, cells, 1))) for g in gamma]
            C = [np.linalg.inv(one + J0) for one in precisions]
            taps = np.array([C[k] @ h[k] for k in range(K)])
        prior = sum(np.kron(np.diag(np.eye(K)[k]), precisions[k]) for k in range(K))
        taps = np.linalg.solve(prior + J, linear).reshape(K, Q)

        g, e = D @ taps @ u, r - A @ taps.ravel()
        left = abs(e) ** 2 - c["explained_share"] * np.sum(abs(g) ** 2 * doubt, 0)
        N = noise + c["error_weight"] * np.diag(u.T @ sum(C) @ u).real * envelope
        N += c["excess_weight"] * np.maximum(local(left) - noise, 0)
        H = sum(gains[:, None] * T for gains, T in zip(g, shifts, strict=True)) @ S
        B, y = np.sqrt((1 - rho) / N)[:, None] * H, (r - np.sqrt(rho) * H @ p) / np.sqrt(N)
        covariance = np.linalg.inv(B.conj().T @ B + np.eye(m))
        error = np.diag(covariance).real
        mean, variance = covariance @ B.conj().T @ y / (1 - error), error / (1 - error)
        pilot = np.sqrt(rho / (1 - rho)) * p
        phase, f = slip(mean, variance, pilot, centres, max_doppler, modulation)
        turned = (mean + pilot) * np.exp(-1j * (phase + 2 * np.pi * f * centres)) - pilot
        forward = (taps @ u) * np.exp(1j * (phase + 2 * np.pi * f * times))
        taps = (forward * envelope / envelope.sum()) @ u.T
        x, v = align(turned, variance, pilot, stretch, modulation, c)
    return llr(mean, variance, modulation), H * np.sqrt(power)
