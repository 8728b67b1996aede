"""The batched product of cuBLAS, as its manual defines it: on matrices stored by columns."""

import ctypes
import functools
import os

import numpy as np

from cupy import stream

CUBLAS_OP_N, CUBLAS_OP_T = 0, 1
_MOST_IN_A_CHAIN = 1 << 22
"""Up to so many products are summed one after another, which rounds as badly as cuBLAS may."""


def _matrix(dtype, start, rows, columns, leading, operation=CUBLAS_OP_N):
    """op(X), with so many rows and columns."""
    if operation == CUBLAS_OP_T:
        return _matrix(dtype, start, columns, rows, leading).T
    assert leading >= rows
    size = np.dtype(dtype).itemsize
    memory = (ctypes.c_char * (size * ((columns - 1) * leading + rows))).from_address(start)
    return np.ndarray((rows, columns), dtype, memory, strides=(size, size * leading))


def _gemm(
    dtype,
    handle,
    op_a,
    op_b,
    m,
    n,
    k,
    alpha,
    a,
    lda,
    stride_a,
    b,
    ldb,
    stride_b,
    beta,
    c,
    ldc,
    stride_c,
    batches,
):
    size = np.dtype(dtype).itemsize
    alpha, beta = (_matrix(dtype, start, 1, 1, 1)[0, 0] for start in (alpha, beta))

    def run():
        for batch in range(batches):
            left = _matrix(dtype, a + batch * stride_a * size, m, k, lda, op_a)
            right = _matrix(dtype, b + batch * stride_b * size, k, n, ldb, op_b)
            out = _matrix(dtype, c + batch * stride_c * size, m, n, ldc)
            with np.errstate(all="ignore"):
                out[...] = alpha * _product(left, right) + (beta * out if beta else 0)

    stream.enqueue(run)


def _product(left, right):
    if left.dtype == np.float32 and os.environ.get("NVIDIA_TF32_OVERRIDE") == "1":
        left, right = ((one.view(np.uint32) >> 13 << 13).view(np.float32) for one in (left, right))
    if left.dtype == np.float64 or left.size * right.shape[1] > _MOST_IN_A_CHAIN:
        return left @ right
    return np.cumsum(left[:, None, :] * right.T, axis=-1)[..., -1]


sgemmStridedBatched = functools.partial(_gemm, np.float32)  # noqa: N816 (CuPy's name)
dgemmStridedBatched = functools.partial(_gemm, np.float64)  # noqa: N816 (CuPy's name)
