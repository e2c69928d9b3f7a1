"""The graphical lasso on a working set of pairs."""

from distglasso._maths.solver.inverse import inverse_blocks
from distglasso._maths.solver.working_set import Solution, solve

__all__ = ["Solution", "inverse_blocks", "solve"]
