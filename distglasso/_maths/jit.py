"""The one place where kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, release the GIL, and cache on disk."""
    return numba.njit(nogil=True, cache=True, fastmath=_FAST, error_model="numpy")(function)


def inner(function: Callable[..., Any]) -> Any:
    """A function that only kernels call, and that allocates nothing. It compiles faster."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(fastmath=_FAST, error_model="numpy", **options)(function)
