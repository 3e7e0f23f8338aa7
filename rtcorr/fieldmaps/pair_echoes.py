"""How the field's slope along the phase axis changes the brightness of a gradient echo.

The slope acts from the excitation on, so the local echo forms at TE / J, where J is the Jacobian
(Deichmann et al., NeuroImage 2002). A compressed region echoes late and has decayed more, and its signal
is lost if the echo falls outside the train. A spin echo stays at TE.
"""

from dataclasses import dataclass

import numpy as np

from rtcorr.runtime.arrays import Real

# A brain's R2* is about 14/s at 1.5 T, 20/s at 3 T and 36/s at 7 T.
_DECAY_PER_S, _DECAY_PER_S_PER_T = 8.0, 4.0
_HZ_PER_T = 42.576e6
# For headers that do not tell, or give other units.
_USUAL_TESLA, _USUAL_ECHO_TIME_S = 3.0, 0.03
_MOST_TESLA, _LONGEST_ECHO_TIME_S = 25.0, 1.0


@dataclass(frozen=True, slots=True)
class GradientEcho:
    """A scan whose signal falls as ``exp(−decay / J) / (1 + x²)``.

    x is the echo's delay in halves of the train. The loss at the train's ends is gradual, since a voxel
    holds a range of slopes.
    """

    decay: float
    """TE / T2*."""
    half_trains: float
    """TE, in halves of the echo train."""

    @classmethod
    def in_brain(
        cls, echo_time_s: float | None, train_s: float, frequency_hz: float | None
    ) -> "GradientEcho":
        """Return that of a protocol, with a brain's T2* at its field strength."""
        tesla, echo_time_s = float(frequency_hz or 0) / _HZ_PER_T, float(echo_time_s or 0)
        tesla = tesla if 0 < tesla < _MOST_TESLA else _USUAL_TESLA
        echo_time_s = echo_time_s if 0 < echo_time_s < _LONGEST_ECHO_TIME_S else _USUAL_ECHO_TIME_S
        return cls(
            echo_time_s * (_DECAY_PER_S + _DECAY_PER_S_PER_T * tesla), 2 * echo_time_s / float(train_s)
        )

    def faster(self) -> "GradientEcho":
        """Return it with half the T2*."""
        return GradientEcho(2 * self.decay, self.half_trains)

    def dimming(self, jacobian: Real) -> tuple[Real, Real]:
        """Return the log of the factor by which stretch and loss dim a voxel, and its derivative by J."""
        lateness = 1 / jacobian
        delay = self.half_trains * (lateness - 1)
        loss = 1 + delay**2
        by_lateness = self.decay + 2 * self.half_trains * delay / loss
        return np.log(jacobian * loss) + self.decay * lateness, lateness - by_lateness * lateness**2


def balance(
    echoes: tuple[GradientEcho, GradientEcho], slopes: tuple[float, float], step_hz: Real
) -> tuple[Real, Real]:
    """Return t, such that ``first · (1 + t) = second · (1 − t)`` once unwarped, and dt / d`step_hz`.

    Each Jacobian is ``1 + slope · step_hz``. Undoing the losses themselves would amplify noise without bound.
    """
    (first, by_first), (second, by_second) = (
        echo.dimming(1 + slope * step_hz) for echo, slope in zip(echoes, slopes, strict=True)
    )
    tilt = np.tanh((first - second) / 2)
    return tilt, (1 - tilt**2) * (slopes[0] * by_first - slopes[1] * by_second) / 2
