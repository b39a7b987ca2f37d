"""Between the nonzeros of a sparse CasADi matrix, as a `Loop` has them in its rows, and dense arrays."""

import casadi as ca
import numpy as np

from ..arrays import Array


class Scatter:
    def __init__(self, pattern: ca.Sparsity) -> None:
        rows, columns = (np.array(part, dtype=int) for part in pattern.get_triplet())
        self.places = np.s_[:, rows, columns]  # in a stack of dense matrices

    def __call__(self, nonzeros: Array, matrices: Array) -> None:
        """Write each row of `nonzeros` into its matrix. The other entries stay as they are."""
        matrices[self.places] = nonzeros
