"""Hidden factors beside a graph: x = μ + Λf + e, with f standard normal and Ω the precision of e.

A centred log-ratio has lost its row's mean. That is a factor too, with known loadings and no
limit on its variance, so that the closure of a composition cannot turn into edges.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distglasso._pairs import Symmetric


@dataclass(frozen=True, eq=False)
class Loadings:
    """Λ, with the shape (feature, factor). With `closure`, its first column is the closure's."""

    values: np.ndarray
    closure: bool = False

    @property
    def free(self) -> np.ndarray:
        return self.values[:, self.closure :]

    def times(self, factor: float) -> "Loadings":
        values = self.values.copy()
        values[:, self.closure :] *= factor
        return Loadings(values, self.closure)

    def posterior(self, precision: Symmetric) -> "Posterior":
        pull = precision.sparse() @ self.values
        information = self.values.T @ pull + np.diag(np.arange(pull.shape[1]) >= self.closure)
        factor = np.linalg.cholesky(information)
        root = np.linalg.inv(factor).T
        return Posterior(self.values, pull @ root, root, 2 * float(np.log(factor.diagonal()).sum()))


class Posterior(NamedTuple):
    """The factors given a row z: their mean is root @ downdate.T @ z, their covariance
    root @ root.T. By Woodbury's identity, z has the precision Ω - downdate @ downdate.T."""

    loadings: np.ndarray
    downdate: np.ndarray
    root: np.ndarray
    # log|Ω| less the log-determinant of that precision.
    logdet: float

    def expected(self, scatter: np.ndarray, kappa: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The expected scatter of e, and of e with f, from the dense scatter of z over κ."""
        along, cross = self.loadings @ self.root, scatter @ self.downdate
        inner = self.downdate.T @ cross + kappa * np.eye(len(self.root))
        half = along @ (along @ inner / 2 - cross).T
        return scatter + half + half.T, (cross - along @ inner) @ self.root.T
