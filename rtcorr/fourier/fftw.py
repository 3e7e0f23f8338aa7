"""FFTW plans in complex64, with wisdom kept on disk."""

import contextlib
import json
import os
import threading
from functools import cache
from pathlib import Path

import numpy as np
import platformdirs
import pyfftw

from rtcorr.runtime.arrays import Complex

_WISDOM_VERSION = 1
_planning = threading.Lock()


def buffer(*shape: int) -> Complex:
    """Return zeros, aligned to a cache line."""
    zeros: Complex = pyfftw.zeros_aligned(shape, np.complex64, n=64)
    return zeros


def transform(source: Complex, target: Complex, axes: tuple[int, ...], *, inverse: bool) -> pyfftw.FFTW:
    """Plan an unscaled FFT. Planning overwrites both arrays, and ``execute()`` may overwrite `source`.

    A plan is tied to its arrays, so it belongs to one thread. ``execute()`` releases the GIL.
    """
    direction = "FFTW_BACKWARD" if inverse else "FFTW_FORWARD"

    def make(*flags: str) -> pyfftw.FFTW:
        return pyfftw.FFTW(source, target, axes, direction, ("FFTW_MEASURE", "FFTW_DESTROY_INPUT", *flags))

    with _planning:
        _load_wisdom()
        try:
            return make("FFTW_WISDOM_ONLY")
        except RuntimeError:
            plan = make()
            _save_wisdom()
            return plan


def _wisdom_path() -> Path:
    folder = os.environ.get("RTCORR_CACHE") or platformdirs.user_cache_dir("rtcorr")
    return Path(folder) / f"fftw-wisdom-v{_WISDOM_VERSION}.json"


def _merge_wisdom() -> None:
    # Wisdom only saves time: a missing or damaged file is planned afresh.
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError, IndexError):
        pyfftw.import_wisdom(tuple(text.encode() for text in json.loads(_wisdom_path().read_text())))


_load_wisdom = cache(_merge_wisdom)


def _save_wisdom() -> None:
    _merge_wisdom()  # Keep what other processes have added.
    path = _wisdom_path()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps([text.decode() for text in pyfftw.export_wisdom()]))
        draft.replace(path)
