"""Compilation of kernels, cached on disk."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds only: NaN must still spread, since plans find bad samples that way.
_OPTIONS = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


class _Cache(FunctionCache):  # type: ignore[misc]
    """A kernel that cannot be saved, as on a full disk, is compiled again at the next start."""

    def load_overload(self, signature: object, context: object) -> object:
        # Numba would first import its whole compiler, which takes 0.3 s. Cached code needs only its runtime.
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)

    def save_overload(self, signature: object, compiled: object) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:
            # The index is written first, and would point at the code of an older source.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It runs without the GIL and checks no bounds."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # No writable cache folder.
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Compile `function` into the kernels that call it, and spare the time for a way in from Python."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))
