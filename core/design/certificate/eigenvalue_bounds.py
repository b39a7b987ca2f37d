"""Norms of ∂f/∂x at many points, as eigenvalue problems, of which few have to be solved."""

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from ...arrays import Array
from ...model.kernel import Batch
from ...model.model import Model

_SMALL = 8  # up to this size, solving all problems at once is quicker than ruling most out by Cholesky factors


class Jacobian:
    """∂f/∂x, as a constant matrix and the entries that vary."""

    def __init__(self, model: Model) -> None:
        x, u, w = model.symbols()
        matrix = ca.jacobian(model.nominal(x, u, 0 * w), x)
        rows, columns = (np.array(indices, dtype=int) for indices in matrix.sparsity().get_triplet())
        entries = matrix.nonzeros()
        varies = np.array([not entry.is_constant() for entry in entries], dtype=bool)
        self.rows, self.columns = rows[varies], columns[varies]
        self._constant = np.zeros(matrix.shape)
        self._constant[rows[~varies], columns[~varies]] = [float(entry) for entry in entries if entry.is_constant()]
        self.varying = Batch([x, u], ca.vertcat(ca.SX(0, 1), *(entry for entry in entries if not entry.is_constant())))

    def at(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The matrices, with zero in place of those that are not finite; and which ones are."""
        entries = self.varying(x, u)
        is_finite = (np.abs(entries) < 1e100).all(axis=1) & (np.abs(self._constant).max() < 1e100)
        matrices = np.repeat(self._constant[None], len(x), axis=0)
        matrices[:, self.rows, self.columns] = entries
        matrices[~is_finite] = 0
        return matrices, is_finite


jacobian_of = lru_cache(maxsize=16)(Jacobian)


class LogarithmicNorm(NamedTuple):
    """The logarithmic norm of J in the norm of P = LLᵀ: half the largest eigenvalue of `symmetric`."""

    L: Array
    inverse: Array

    def symmetric(self, jacobians: Array) -> Array:
        similar = self.L.T @ (jacobians.reshape(-1, len(self.L)) @ self.inverse.T).reshape(jacobians.shape)
        return similar + similar.transpose(0, 2, 1)

    def of(self, eigenvalues: Array) -> Array:
        return eigenvalues / 2

    def sides(self, jacobians: Array, vectors: Array) -> tuple[Array, Array]:
        """a and b, for which aᵀJb is the norm of each of these J, and at most the norm of any other."""
        return vectors @ self.L.T, vectors @ self.inverse


class EuclideanNorm:
    """The spectral norm of J: the root of the largest eigenvalue of JJᵀ."""

    def symmetric(self, jacobians: Array) -> Array:
        return jacobians @ jacobians.transpose(0, 2, 1)

    def of(self, eigenvalues: Array) -> Array:
        return np.sqrt(np.maximum(eigenvalues, 0))

    def sides(self, jacobians: Array, vectors: Array) -> tuple[Array, Array]:
        images = np.einsum("ki,kij->kj", vectors, jacobians)
        return vectors, images / np.maximum(np.linalg.norm(images, axis=1, keepdims=True), 1e-300)


def top_vectors(matrices: Array) -> Array:
    """For each symmetric matrix, the eigenvector of its largest eigenvalue."""
    if matrices.shape[-1] <= _SMALL:
        return np.linalg.eigh(matrices)[1][..., -1]
    return np.array([_top_pair(matrix)[1] for matrix in matrices])


def _top_pair(matrix: Array) -> tuple[float, Array]:
    """The largest eigenvalue and its eigenvector, for half the work of finding all."""
    values, vectors, found, _, _ = lapack.dsyevr(matrix, range="I", il=len(matrix), iu=len(matrix))
    if not found:  # it can miss one of a tight cluster
        values, vectors = (part[..., -1:] for part in np.linalg.eigh(matrix))
    return float(values[0]), vectors[:, 0]


def top_values(groups: Array, keep: int) -> Array:
    """The largest eigenvalue of each symmetric matrix. Those that are not among a group's `keep` largest may be −∞."""
    if groups.shape[-1] <= _SMALL:
        return np.asarray(np.linalg.eigvalsh(groups)[..., -1], dtype=float)
    return np.array([_top_values_by_cholesky(group, keep) for group in groups])


def _top_values_by_cholesky(matrices: Array, keep: int) -> Array:
    """All eigenvalues of S are below t if tI − S has a Cholesky factor, which is ten times cheaper to find."""
    size = matrices.shape[-1]
    values, threshold = np.full(len(matrices), -np.inf), None
    _, likely = _top_pair(matrices[-1])
    for rank, index in enumerate(np.argsort(-(matrices @ likely @ likely)).tolist(), start=1):
        if threshold is None or lapack.dpotrf((threshold - matrices[index]).T, lower=1, clean=0, overwrite_a=1)[1]:
            values[index] = np.linalg.eigvalsh(matrices[index])[-1]
            if rank >= keep:
                threshold = np.partition(values, -keep)[-keep] * np.eye(size)
    return values
