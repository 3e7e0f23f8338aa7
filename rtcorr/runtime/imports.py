"""Keeping the start of a command short. Most of it goes to imports."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

ON_FIRST_USE = (
    "scipy.cluster.vq", "scipy.interpolate", "scipy.optimize", "scipy.sparse.linalg", "skimage.morphology",
    "skimage.restoration", "skimage.transform",
)  # fmt: skip
"""Slow to import, and seldom needed. Write SciPy's in full, after ``import scipy``. Import the others inside
the function, since an attribute of ``skimage`` does not wait for another thread that is importing it."""

# Numba, pyFFTW and nibabel import these if they are installed, for features that rtcorr does not use.
# So rtcorr's own DICOM reader is imported only when a file needs it.
_UNWANTED = ("coverage", "dask.array.fft", "pydicom", "yaml")


@contextmanager
def quickly() -> Iterator[None]:
    """For a command's imports. All that they make stays, so the collector need never look at it."""
    hidden = [name for name in _UNWANTED if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    gc.disable()
    try:
        yield
    finally:
        for name in hidden:
            del sys.modules[name]
        gc.freeze()
        gc.enable()


def load_scipy() -> None:
    """Import SciPy's base. It copies every name of NumPy's, which would load NumPy's Fortran parser too."""
    names = vars(import_module("numpy"))
    names.setdefault("f2py", None)
    import_module("scipy.special")
    if names["f2py"] is None:
        del names["f2py"]


def load_all() -> None:
    """Import what would otherwise hold up the first frame that needs it."""
    for name in ON_FIRST_USE:
        import_module(name)
