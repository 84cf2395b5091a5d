"""Numba kernels, and when a call uses them.

No kernel depends on a model, so each is compiled once and cached on disk. Even so, that takes some seconds,
which a call on a sound fit would not repay. So a call starts with NumPy, and turns to the kernels once it
foresees enough work. The two differ in their rounding. The choice follows counted work and never the
state of the cache, so that a seed gives the same result the first time as later.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba

# A multiplication and an addition may be fused. Other fast arithmetic would lose infinities and NaN.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_state = threading.local()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function at its first call. A read-only install is cached in the user's own directory."""
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # there is nowhere to keep a cache
        return numba.njit(function, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a scalar function into the loops of the kernels that call it, so that they can use SIMD."""
    return numba.njit(function, forceinline=True, **_OPTIONS)


def uses_kernels() -> bool:
    """Tell whether this thread's work has turned to the kernels."""
    return getattr(_state, "uses_kernels", False)


def turn_to_kernels() -> None:
    """Use the kernels until the innermost `kernel_scope` ends."""
    _state.uses_kernels = True


@contextmanager
def kernel_scope(in_use: bool) -> Iterator[None]:
    """Start some work with or without the kernels, and forget afterwards whether it turned to them."""
    before, _state.uses_kernels = uses_kernels(), in_use
    try:
        yield
    finally:
        _state.uses_kernels = before
