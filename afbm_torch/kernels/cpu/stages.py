"""Single stages of GaBP on the strong edges, each followed by its adjoint.

They take the tensors of `detectors/gabp/strong.py` as they are, for some of a batch's frames. A
stage gets its constants, its inputs and then its outputs. Its adjoint gets the constants, the
inputs, the outputs' gradients and then the inputs'. The gradient of z is ∂L/∂Re z + j·∂L/∂Im z.
"""

import numpy as np

from afbm_torch.kernels.cpu.denoiser import Levels, moments
from afbm_torch.kernels.cpu.gabp_adjoint import pull_denoiser
from afbm_torch.kernels.cpu.records import load_complex, store_complex
from afbm_torch.kernels.cpu.runtime import inlined, kernel
from afbm_torch.kernels.cpu.simd import LANES, load, store

_ONE = np.float32(1)


@inlined
def _times(z: complex, factor: float) -> complex:
    """Numba would first make the factor complex."""
    return complex(z.real * factor, z.imag * factor)


@inlined
def _dot(a: complex, b: complex) -> float:
    """Re a*·b"""
    return a.real * b.real + a.imag * b.imag


@kernel
def row_sums(constants: tuple, inputs: tuple, outputs: tuple) -> None:
    """Σ h·(x̂ − x̄) and Σ |h|²·v over each row's strong edges."""
    (rows, H, power), (mean, variance), (replica_sum, spread) = constants, inputs, outputs
    replica_sum[:], spread[:] = 0, 0
    for b in range(len(H)):
        for k in range(H.shape[1] - 1):
            for m in range(H.shape[2]):
                n, h = np.uint64(rows[b, k, m]), H[b, k, m]
                replica_sum[b, n] += h * (mean[b, k, m] - mean[b, -1, m])
                spread[b, n] += power[b, k, m] * variance[b, k, m]


@kernel
def row_sums_adjoint(constants: tuple, _: tuple, d_outputs: tuple, d_inputs: tuple) -> None:
    (rows, H, power), (d_heard, d_spread), (d_mean, d_variance) = constants, d_outputs, d_inputs
    d_mean[:, -1], d_variance[:, -1] = 0, 0
    for b in range(len(H)):
        for k in range(H.shape[1] - 1):
            for m in range(H.shape[2]):
                n, h = np.uint64(rows[b, k, m]), H[b, k, m]
                d_mean[b, k, m] = pulled = h.conjugate() * d_heard[b, n]
                d_mean[b, -1, m] -= pulled
                d_variance[b, k, m] = power[b, k, m] * d_spread[b, n]


@kernel
def from_columns(constants: tuple, inputs: tuple, outputs: tuple) -> None:
    """Σ of their columns' values over each row's strong edges."""
    (rows,), (by_column,), (sums,) = constants, inputs, outputs
    sums[:] = 0
    for b in range(len(rows)):
        for k in range(rows.shape[1] - 1):
            for m in range(rows.shape[2]):
                sums[b, np.uint64(rows[b, k, m])] += by_column[b, 0, m]


@kernel
def from_columns_adjoint(constants: tuple, _: tuple, d_outputs: tuple, d_inputs: tuple) -> None:
    (rows,), (d_sums,), (d_by_column,) = constants, d_outputs, d_inputs
    d_by_column[:] = 0
    for b in range(len(rows)):
        for k in range(rows.shape[1] - 1):
            for m in range(rows.shape[2]):
                d_by_column[b, 0, m] += d_sums[b, np.uint64(rows[b, k, m])]


@kernel
def column_sums(constants: tuple, inputs: tuple, outputs: tuple) -> None:
    """Σ h*·z and Σ 1/V over each column's strong edges."""
    (rows, H), (z, weight), (matched, weights) = constants, inputs, outputs
    matched[:], weights[:] = 0, 0
    for b in range(len(H)):
        for k in range(H.shape[1] - 1):
            for m in range(H.shape[2]):
                n = np.uint64(rows[b, k, m])
                matched[b, 0, m] += H[b, k, m].conjugate() * z[b, n]
                weights[b, 0, m] += weight[b, n]


@kernel
def column_sums_adjoint(constants: tuple, _: tuple, d_outputs: tuple, d_inputs: tuple) -> None:
    (rows, H), (d_matched, d_weights), (d_z, d_weight) = constants, d_outputs, d_inputs
    d_z[:], d_weight[:] = 0, 0
    for b in range(len(H)):
        for k in range(H.shape[1] - 1):
            for m in range(H.shape[2]):
                n = np.uint64(rows[b, k, m])
                d_z[b, n] += H[b, k, m] * d_matched[b, 0, m]
                d_weight[b, n] += d_weights[b, 0, m]


@kernel
def cancel(constants: tuple, inputs: tuple, outputs: tuple) -> None:
    (rows, H, power, noise), (mean, variance, e, V), (cancelled, rest) = constants, inputs, outputs
    for b in range(len(H)):
        for k in range(H.shape[1]):
            for m in range(H.shape[2]):
                n, h = np.uint64(rows[b, k, m]), H[b, k, m]
                cancelled[b, k, m] = e[b, n] + h * mean[b, k, m]
                rest[b, k, m] = max(V[b, n] - power[b, k, m] * variance[b, k, m], noise[b, 0, 0])


@kernel
def cancel_adjoint(constants: tuple, inputs: tuple, d_outputs: tuple, d_inputs: tuple) -> None:
    (rows, H, power, noise), (_, variance, _, V) = constants, inputs
    (d_cancelled, d_rest), (d_mean, d_variance, d_e, d_V) = d_outputs, d_inputs
    d_e[:], d_V[:] = 0, 0
    for b in range(len(H)):
        for k in range(H.shape[1]):
            for m in range(H.shape[2]):
                n, h = np.uint64(rows[b, k, m]), H[b, k, m]
                is_free = V[b, n] - power[b, k, m] * variance[b, k, m] > noise[b, 0, 0]
                pulled = d_rest[b, k, m] * np.float32(is_free)
                d_e[b, n] += d_cancelled[b, k, m]
                d_V[b, n] += pulled
                d_mean[b, k, m] = h.conjugate() * d_cancelled[b, k, m]
                d_variance[b, k, m] = -power[b, k, m] * pulled


@kernel
def messages(constants: tuple, inputs: tuple, outputs: tuple) -> None:
    (H, power), (cancelled, rest), (u, p) = constants, inputs, outputs
    for b in range(len(H)):
        for k in range(H.shape[1]):
            for m in range(H.shape[2]):
                h, weight = H[b, k, m], _ONE / rest[b, k, m]
                u[b, k, m] = _times(h.conjugate() * cancelled[b, k, m], weight)
                p[b, k, m] = power[b, k, m] * weight


@kernel
def messages_adjoint(constants: tuple, inputs: tuple, d_outputs: tuple, d_inputs: tuple) -> None:
    (H, power), (cancelled, rest) = constants, inputs
    (d_u, d_p), (d_cancelled, d_rest) = d_outputs, d_inputs
    for b in range(len(H)):
        for k in range(H.shape[1]):
            for m in range(H.shape[2]):
                h, weight = H[b, k, m], _ONE / rest[b, k, m]
                d_cancelled[b, k, m] = pulled = _times(h * d_u[b, k, m], weight)
                d_weight = _dot(pulled, cancelled[b, k, m]) + d_p[b, k, m] * power[b, k, m] * weight
                d_rest[b, k, m] = -weight * d_weight


@kernel
def extrinsic(_: tuple, inputs: tuple, outputs: tuple) -> None:
    (U, P, u, p), (others, precision) = inputs, outputs
    for b in range(len(u)):
        for k in range(u.shape[1]):
            for m in range(u.shape[2]):
                others[b, k, m] = U[b, 0, m] - u[b, k, m]
                precision[b, k, m] = max(P[b, 0, m] - p[b, k, m], np.float32(0))


@kernel
def extrinsic_adjoint(_: tuple, inputs: tuple, d_outputs: tuple, d_inputs: tuple) -> None:
    (_U, P, u, p), (d_others, d_precision), (d_U, d_P, d_u, d_p) = inputs, d_outputs, d_inputs
    d_U[:], d_P[:] = 0, 0
    for b in range(len(u)):
        for k in range(u.shape[1]):
            for m in range(u.shape[2]):
                pulled = d_precision[b, k, m] * np.float32(P[b, 0, m] >= p[b, k, m])
                d_U[b, 0, m] += d_others[b, k, m]
                d_P[b, 0, m] += pulled
                d_u[b, k, m], d_p[b, k, m] = -d_others[b, k, m], -pulled


@kernel
def denoise(constants: tuple[Levels], inputs: tuple, outputs: tuple) -> None:
    """On at least LANES edges. The last vector overlaps the one before it."""
    (levels,), (U, P), (mean, variance) = constants, inputs, outputs
    pairs, means = U.reshape(-1), mean.reshape(-1)
    for first in range(0, P.size, LANES):
        i = min(first, P.size - LANES)
        z, q = load_complex(pairs[i:].view(np.float32), 0), load(P, i)
        real, imag = moments(z[0], q, _ONE, levels), moments(z[1], q, _ONE, levels)
        store_complex(means[i:].view(np.float32), 0, (real[0], imag[0]))
        store(variance, i, real[1] + imag[1])


@kernel
def denoise_adjoint(constants: tuple, inputs: tuple, d_outputs: tuple, d_inputs: tuple) -> None:
    (levels,), (U, P), (d_mean, d_variance), (d_U, d_P) = constants, inputs, d_outputs, d_inputs
    pairs, d_means, d_pairs = U.reshape(-1), d_mean.reshape(-1), d_U.reshape(-1)
    for first in range(0, P.size, LANES):
        i = min(first, P.size - LANES)
        z, q = load_complex(pairs[i:].view(np.float32), 0), load(P, i)
        d_x, d_v = load_complex(d_means[i:].view(np.float32), 0), load(d_variance, i)
        real = pull_denoiser(moments(z[0], q, _ONE, levels), d_x[0], d_v)
        imag = pull_denoiser(moments(z[1], q, _ONE, levels), d_x[1], d_v)
        store_complex(d_pairs[i:].view(np.float32), 0, (real[0], imag[0]))
        store(d_P, i, (real[1] + imag[1]) * np.float32(len(levels) > 1))
