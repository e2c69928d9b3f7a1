"""The graphical lasso on a working set of pairs."""

from distglasso._glasso.inverse import component_inverses
from distglasso._glasso.solver import Solution, solve

__all__ = ["Solution", "component_inverses", "solve"]
