"""The arrays that kernels read and write, so that a frame allocates little and compiles nothing."""

from collections.abc import Callable

import numpy as np

from rtcorr.fourier import fftw
from rtcorr.runtime.arrays import Complex, clear
from rtcorr.runtime.threads import per_thread, share


def scratch(name: str, *shape: int) -> Complex:
    """Return this thread's array of that name and shape, as its last user left it."""
    return per_thread((name, shape), lambda: fftw.buffer(*shape))


def read_only(data: Complex) -> Complex:
    """Return a read-only view. Received data are so, and making all data so saves compiling kernels twice."""
    view = data.view()
    view.flags.writeable = False
    return view


def shared_sum(add: Callable[[range, Complex], None], items: int, threads: int, out: Complex) -> None:
    """Write a sum over ``range(items)`` to `out`. Each thread's ``add(chosen, total)`` adds its own terms."""

    def work(chosen: range) -> Complex:
        total = out if chosen.start == 0 else np.empty_like(out)
        clear(total)
        add(chosen, total)
        return total

    for other in share(work, items, threads)[1:]:
        out += other
