"""The graphical lasso: the solve step of each MM iteration, and `distglasso.graphical_lasso`.

From the outside in: `api` checks a dense matrix and `full` picks a working set of its pairs.
`solver` scales a working set (`problem`) and splits its graph (`parts`, `forest`). `core` iterates
on what has cycles (`sweep`, `lasso`). `inverse` and `covariance` then invert the answer, so that
its optimality is measured and not assumed.

In kernels' shapes, p counts the problem's features, m a core's, and e the pairs of either. Pairs
are given as `rows` < `cols`, sorted by row.
"""

from distglasso._glasso.inverse import component_inverses
from distglasso._glasso.solver import Solution, solve

__all__ = ["Solution", "component_inverses", "solve"]
