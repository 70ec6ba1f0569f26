"""What each of torch's operators costs, by the rules in docs/reference/complexity.md."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

Cost = Callable[[Sequence[Any], Tensor], float]
"""From an operator's positional arguments and its first result."""

# They move, compare, round or flip signs.
_FREE = """
    _conj _conj_physical _local_scalar_dense _neg_view _reshape_alias _to_copy _unique2 _unsafe_view
    alias amax amin aminmax arange as_strided cat ceil clamp clamp_max clamp_min clone complex
    conj_physical constant_pad_nd copy copysign detach diag_embed diagonal embedding empty
    empty_like empty_strided expand eye fft_fftfreq fill flip floor frac frexp full full_like gather
    hardtanh index index_copy index_put index_select lift_fresh linspace masked_fill masked_select
    max max_pool2d_with_indices maximum median min minimum nan_to_num neg new_empty new_full
    new_ones new_zeros normal ones ones_like permute rand rand_like randn randn_like relu repeat
    roll round scalar_tensor scatter select sign slice sort split split_with_sizes squeeze stack t
    topk transpose tril triu trunc unbind unfold unsafe_split unsqueeze view view_as_complex
    view_as_real where zero zeros zeros_like
"""
_FUNCTIONS = """
    acos angle asin asinh atan atan2 atanh cos cosh elu erf erfc exp exp2 expm1 floor_divide fmod
    gelu ldexp leaky_relu log log10 log1p log2 log_sigmoid_forward reciprocal remainder rsqrt
    sigmoid silu sin sinc sinh softplus sqrt tan tanh
"""


def _parts(value: Any) -> int:
    """2 for complex numbers, and 1 for real ones."""
    return 1 + (value.is_complex() if isinstance(value, Tensor) else isinstance(value, complex))


def _product(first: Any, second: Any) -> int:
    return (1, 2, 6)[_parts(first) + _parts(second) - 2]


def _each(cost: Callable[..., float]) -> Cost:
    return lambda inputs, result: cost(*inputs) * result.numel()


def _of_input(cost: Callable[[Tensor], float]) -> Cost:
    return lambda inputs, _: cost(inputs[0]) * inputs[0].numel()


def _multiply_add(values: Tensor) -> int:
    return 8 if values.is_complex() else 2


def _matrix_product(left: int) -> Cost:
    return lambda inputs, result: _multiply_add(result) * result.numel() * inputs[left].shape[-1]


def _cubic(multiply_adds: float) -> Cost:
    """For each square matrix of size n, that many n³."""
    return _of_input(lambda A: multiply_adds * _multiply_add(A) * A.shape[-1])


def _substitution(passes: int) -> Cost:
    return lambda inputs, x: passes * _multiply_add(x) / 2 * x.numel() * x.shape[-2]


def _solve(inputs: Sequence[Any], result: Tensor) -> float:
    substitution = _multiply_add(result) * result.numel() * inputs[0].shape[-1]
    return float(_cubic(1 / 3)(inputs, result) + substitution)


def _fft(inputs: Sequence[Any], result: Tensor) -> float:
    longer = max(inputs[0], result, key=Tensor.numel)
    length = math.prod(longer.shape[axis] for axis in inputs[1])
    return 2.5 * min(_parts(inputs[0]), _parts(result)) * longer.numel() * math.log2(length)


def _decomposition(multiply_adds: float) -> Cost:
    """For each matrix, that many times its entries times its shorter side."""
    return _of_input(lambda A: multiply_adds * _multiply_add(A) * min(A.shape[-2:]))


def _convolution(inputs: Sequence[Any], result: Tensor) -> float:
    signal, weights, transposed = inputs[0], inputs[1], inputs[6]
    places = (signal if transposed else result).numel()
    return float(_multiply_add(result) * places * math.prod(weights.shape[1:]))


def _scattered(inputs: Sequence[Any], result: Tensor) -> float:
    return float(_parts(result) * inputs[3].numel())


_COSTS: dict[str, Cost] = {
    "add sub rsub": _each(lambda a, b, *_: min(_parts(a), _parts(b))),
    "mul": _each(_product),
    "div": _each(lambda a, b: _parts(a) if _parts(b) == 1 else _product(a, b) + 5),
    "addcmul addcdiv": _each(lambda total, a, b: _product(a, b) + _parts(total)),
    "lerp": _each(lambda a, *_: 3 * _parts(a)),
    "pow": _each(lambda a, b: _product(a, a)),
    "abs sgn": _of_input(lambda z: 4 * z.is_complex()),
    "polar logaddexp hypot": _each(lambda *_: 4),
    _FUNCTIONS: _of_input(lambda z: 5 if z.is_complex() else 1),
    "sum mean cumsum trace nansum avg_pool2d": _of_input(_parts),
    "prod cumprod": _of_input(lambda z: _product(z, z)),
    "linalg_vector_norm": _of_input(lambda z: 2 * _parts(z)),
    "var std var_mean std_mean": _of_input(lambda z: 4 * _parts(z)),
    "_softmax _log_softmax logsumexp": _of_input(lambda _: 4),
    "native_layer_norm native_batch_norm _native_batch_norm_legit_no_training": _of_input(
        lambda _: 7
    ),
    "scatter_add index_add": _scattered,
    "mm _int_mm bmm mv dot vdot": _matrix_product(0),
    "addmm baddbmm addmv": _matrix_product(1),
    "convolution": _convolution,
    "_fft_c2c _fft_r2c _fft_c2r": _fft,
    # The leading terms, from Golub and Van Loan's "Matrix Computations".
    "linalg_cholesky_ex": _cubic(1 / 6),
    "linalg_lu_factor_ex cholesky_inverse": _cubic(1 / 3),
    "linalg_inv_ex": _cubic(1),
    "_linalg_eigh": _cubic(4.5),
    "_linalg_svd": _decomposition(10.5),
    "linalg_qr": _decomposition(2),
    "linalg_solve_triangular triangular_solve": _substitution(1),
    "cholesky_solve linalg_lu_solve": _substitution(2),
    "_linalg_solve_ex": _solve,
    _FREE: lambda *_: 0,
}
COSTS = {name: cost for names, cost in _COSTS.items() for name in names.split()}
