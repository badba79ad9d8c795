"""The one way in which this package compiles a function."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Lets loops be vectorised, but keeps infinities and NaN meaningful.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def jit(function: Function) -> Function:
    """Compile on first use, cache the result, and release the GIL so that threads can share the work.

    numba caches beside the source or, for a read-only install, in the user's cache folder. Where
    neither can be written the function is compiled in each run.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}
    options["no_cfunc_wrapper"] = True  # never called from C, and a tenth of the compile time
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))
