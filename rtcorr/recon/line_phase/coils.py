"""The few virtual coils from which phases are estimated."""

import numpy as np

from rtcorr.runtime.arrays import Complex

_MOST_COILS = 3
_LEAST_SHARE = 0.1


def strongest_mixes(samples: Complex) -> Complex:
    """Return orthonormal weights [virtual coil, coil] that keep most of `samples` [coil, sample]."""
    if len(samples) == 1:
        return np.ones((1, 1), np.complex64)
    energies, vectors = np.linalg.eigh((samples @ samples.conj().T).astype(np.complex128))
    kept = min(_MOST_COILS, int(np.count_nonzero(energies >= _LEAST_SHARE * energies[-1])))
    return np.asarray(vectors[:, ::-1][:, :kept].conj().T, np.complex64)
