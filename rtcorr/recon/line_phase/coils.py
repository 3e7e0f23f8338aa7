"""The few virtual coils from which phases are estimated."""

import numpy as np

from rtcorr.coils.combination import principal
from rtcorr.runtime.arrays import Complex

_MOST_COILS = 3
_LEAST_SHARE = 0.1


def strongest_mixes(samples: Complex) -> Complex:
    """Return orthonormal weights [virtual coil, coil] that keep most of `samples` [coil, sample]."""
    energies, modes = principal(samples)
    return modes[: min(_MOST_COILS, np.count_nonzero(energies >= _LEAST_SHARE * energies[0]))]
