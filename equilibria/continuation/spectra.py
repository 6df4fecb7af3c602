"""What eigenvalues and higher derivatives say about a steady state."""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np

from ...models.compiled import Array, Kernel, compiled
from .field import Algebra, Field


def nearest_zero(values: Array) -> float:
    """The smallest magnitude, with the sign of the product: it vanishes with the product and cannot overflow."""
    if not len(values):
        return np.nan
    return float(np.abs(values).min()) * (-1 if np.count_nonzero(values.real < 0) % 2 else 1)


@functools.cache
def _pairs(size: int) -> tuple[Array, ...]:
    return np.triu_indices(size, 1)


def hopf_test(spectrum: Array) -> float:
    """It changes sign where two eigenvalues sum to zero: at a Hopf point, or at a neutral saddle."""
    first, second = _pairs(len(spectrum))
    return nearest_zero(spectrum[first] + spectrum[second])


def frequency_of(spectrum: Array) -> float:
    """The frequency of the pair whose sum is nearest to zero; 0 unless they are conjugate."""
    first, second = _pairs(len(spectrum))
    k = np.argmin(np.abs(spectrum[first] + spectrum[second]))
    one, other = spectrum[first[k]], spectrum[second[k]]
    return float(abs(one.imag)) if abs(one - other.conjugate()) <= 1e-6 * abs(one.imag) else 0.0


@compiled
def _forms(s: Algebra) -> Kernel:
    a, b = ca.SX.sym("a", s.n), ca.SX.sym("b", s.n)
    along_a, along_b = (ca.jacobian(s.A @ direction, s.y) for direction in (a, b))
    third = [ca.jacobian(part, s.y) for part in (along_a @ a - along_b @ b, 2 * along_a @ b)]
    return Kernel([s.w, s.p, a, b], [along_a, along_b, *third], range(4))


def forms(field: Field, w: Array, q: Array) -> tuple[Array, Array]:
    """The matrices of B(q, .) and C(q, q, .), the second and third derivatives, in scaled states."""
    scale = field.scale[: field.n]
    parts = _forms(field.algebra)(w, field.p, q.real * scale, q.imag * scale)
    similar = scale / scale[:, None]
    return (parts[0] + 1j * parts[1]) * similar, (parts[2] + 1j * parts[3]) * similar


def critical_pair(matrix: Array, frequency: float) -> tuple[Array, Array]:
    """The left and right unit eigenvectors (p as a row, q) for the eigenvalue i times the frequency."""
    left, _, right = np.linalg.svd(matrix - 1j * frequency * np.eye(len(matrix)))
    return left[:, -1].conj(), right[-1].conj()


def lyapunov(field: Field, w: Array, frequency: float) -> tuple[float, float]:
    """The first Lyapunov coefficient (Kuznetsov's, with |q| = 1 in the model's states), and its terms' size."""
    matrix = field.jacobian(w)
    p, q = critical_pair(matrix, frequency)
    natural = q * field.scale[: field.n]
    q = q / np.linalg.norm(np.append(natural, field.totals[:, field.kept] @ natural))
    B, C = forms(field, w, q)
    try:
        mean = np.linalg.solve(matrix, B @ q.conj())
        harmonic = np.linalg.solve(2j * frequency * np.eye(field.n) - matrix, B @ q)
    except np.linalg.LinAlgError:
        return np.nan, np.nan
    terms: Any = np.array([C @ q.conj(), -2 * B @ mean, B.conj() @ harmonic]) @ p / (p @ q) / (2 * frequency)
    return float(terms.sum().real), float(np.abs(terms).sum())
