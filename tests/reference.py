"""The signal model, literally, in dense float64. It shares no code with the package."""

import itertools

import numpy as np
from scipy.special import eval_hermite, logsumexp, softmax


def dft(n):
    return np.exp(-2j * np.pi * np.outer(range(n), range(n)) / n) / np.sqrt(n)


def daft(n):
    def chirp(c):
        return np.diag(np.exp(-2j * np.pi * c * np.arange(n) ** 2))

    return chirp(1 / (np.pi * n**2)) @ dft(n) @ chirp(7 / (2 * n))


def prototype(name, N):
    overlap = {"hermite": 1.5, "phydyas": 4}[name]
    t = np.arange(int(overlap * N)) / N - overlap / 2
    if name == "hermite":
        a = [1.412692577, -3.0145e-3, -8.8041e-6, -2.2611e-9, -4.4570e-15, 1.8633e-16]
        g = sum(a[i] * eval_hermite(4 * i, 2 * np.sqrt(np.pi) * t) for i in range(6))
        g = g * np.exp(-2 * np.pi * t**2)
    else:
        b = {1: 0.97195983, 2: np.sqrt(2) / 2, 3: 0.23514695}
        g = 1 + 2 * sum(b[k] * np.cos(2 * np.pi * k * t / overlap) for k in b)
    return g * np.sqrt(N / 2 / np.sum(g**2))


def filter_matrix(g, N, K):
    G = np.zeros((len(g) + (K - 1) * N // 2, N * K))
    for k, i in itertools.product(range(K), range(len(g))):
        G[k * N // 2 + i, k * N + (i - len(g) // 2) % N] += g[i]
    return G


def afbm(L, N, P, K, name):
    """S and G."""
    g = prototype(name, N)
    T = np.eye(N)[:, [*range(P // 2), *range(N - P // 2, N)]]
    Q = dft(N).conj().T @ T @ dft(P) @ daft(P)[:L].conj().T
    one = filter_matrix(g, N, 1) @ Q @ daft(L)
    b = 1 / np.sqrt(np.diag(one.conj().T @ one).real)
    used = [*range(L // 4), *range(L - L // 4, L)]
    G = filter_matrix(g, N, K)
    return G @ np.kron(np.eye(K), (Q @ daft(L) @ np.diag(b))[:, used]), G


def channel(M, c1, gains, delays, dopplers):
    H = np.zeros((M, M), complex)
    for (h, delay, f), i in itertools.product(zip(gains, delays, dopplers, strict=True), range(M)):
        prefix = np.exp(-2j * np.pi * c1 * (M**2 - 2 * M * (delay - i))) if i < delay else 1
        H[i, (i - delay) % M] += h * prefix * np.exp(-2j * np.pi * f * i / M)
    return H


def qam(modulation):
    """All labels and their points, by the formulas of TS 38.211."""
    count = {"qpsk": 2, "16qam": 4, "64qam": 6}[modulation]
    labels = np.array(list(itertools.product((0, 1), repeat=count)))
    s = 1 - 2 * labels.T
    if count == 2:
        return labels, (s[0] + 1j * s[1]) / np.sqrt(2)
    if count == 4:
        return labels, (s[0] * (2 - s[2]) + 1j * s[1] * (2 - s[3])) / np.sqrt(10)
    real, imag = s[0] * (4 - s[2] * (2 - s[4])), s[1] * (4 - s[3] * (2 - s[5]))
    return labels, (real + 1j * imag) / np.sqrt(42)


def denoise(mean, variance, modulation):
    points = qam(modulation)[1]
    posterior = softmax(-(np.abs(mean - points) ** 2) / variance)
    estimate = posterior @ points
    return estimate, posterior @ np.abs(points - estimate) ** 2


def llr(means, variances, modulation):
    labels, points = qam(modulation)
    logits = -(np.abs(means[:, None] - points) ** 2) / variances[:, None]
    return np.stack(
        [logsumexp(logits[:, b == 1], 1) - logsumexp(logits[:, b == 0], 1) for b in labels.T], 1
    )


def gabp(y, H, noise, betas, alphas, modulation):
    n, m = H.shape
    x, v = np.zeros((n, m), complex), np.ones((n, m))
    edges = list(itertools.product(range(n), range(m)))
    for t, alpha in enumerate(alphas):
        u, p = np.zeros((n, m), complex), np.zeros((n, m))
        for i, j in edges:
            others = np.arange(m) != j
            s = np.sum(np.abs(H[i, others]) ** 2 * v[i, others]) + noise
            u[i, j] = H[i, j].conj() * (y[i] - np.sum(H[i, others] * x[i, others])) / s
            p[i, j] = np.abs(H[i, j]) ** 2 / s
        for i, j in edges if t < len(betas) else ():
            others = np.arange(n) != i
            precision = p[others, j].sum()
            new = denoise(u[others, j].sum() / precision, 1 / precision / alpha, modulation)
            x[i, j] = betas[t] * new[0] + (1 - betas[t]) * x[i, j]
            v[i, j] = betas[t] * new[1] + (1 - betas[t]) * v[i, j]
    return llr(u.sum(0) / p.sum(0), 1 / (alphas[-1] * p.sum(0)), modulation)


def lmmse(y, H, noise, modulation):
    C = np.linalg.inv(H.conj().T @ H + noise * np.eye(H.shape[1]))
    e = noise * np.diag(C).real
    return llr(C @ H.conj().T @ y / (1 - e), e / (1 - e), modulation)


def ep(y, H, noise, iterations, damping, modulation):
    r, gamma = np.zeros(H.shape[1], complex), np.ones(H.shape[1])
    for _ in range(iterations):
        C = np.linalg.inv(H.conj().T @ H / noise + np.diag(gamma))
        mu, c = C @ (H.conj().T @ y / noise + gamma * r), np.diag(C).real
        precision = 1 / c - gamma
        mean = (mu / c - gamma * r) / precision
        for j in range(len(r)):
            x, v = denoise(mean[j], 1 / precision[j], modulation)
            if 1 / v > precision[j]:
                weighted = (
                    damping * (x / v - precision[j] * mean[j]) + (1 - damping) * gamma[j] * r[j]
                )
                gamma[j] = damping * (1 / v - precision[j]) + (1 - damping) * gamma[j]
                r[j] = weighted / gamma[j]
    return llr(mean, 1 / precision, modulation)
