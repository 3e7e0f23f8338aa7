"""From field probes' phases to harmonics against time (Wilm et al.), and onto a readout's clock."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy

from rtcorr.runtime.arrays import Array, Bool, Real
from rtcorr.runtime.checks import array, finite
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn
from rtcorr.trajectories.solid_harmonics import TERMS, harmonics

# Of the probing matrix with unit columns. Sixteen probes spread over a sphere give under 10.
_POOR_CONDITION, _HOPELESS_CONDITION = 100.0, 1e6


def terms_of(order: int) -> int:
    """Return how many harmonics there are up to an order."""
    return (order + 1) ** 2


@dataclass(frozen=True, slots=True, eq=False)
class Wrapped:
    """Phases whose whole turns at the start are unknown. An EPI's prephaser has made many by then."""

    positions_m: Real
    phase_rad: Real
    """Shape (frame, shot, probe, time)."""
    fitting: Real
    """From probes to terms."""

    def correction(self, phase_rad: Real, k_per_m: Real) -> Real:
        """Return what to add to the coefficients, for the probes' phases at a known k."""
        missed = -2 * np.pi * self.positions_m @ k_per_m - phase_rad
        turns = np.rint((missed - np.angle(np.exp(1j * missed).sum())) / (2 * np.pi))
        return np.asarray(2 * np.pi * turns @ self.fitting)


@dataclass(frozen=True, slots=True, eq=False)
class Dynamics:
    """Measured coefficients, as `Harmonics` takes them."""

    coefficients: Real
    """Shape (frame, shot, time, term)."""
    times_s: Real
    """From each shot's first sample."""
    device_frame: bool
    """Whether they are in the scanner's axes, rather than LPS."""
    counts: str
    """What their frames count, as in ``--probe-frames``."""
    wrapped: Wrapped | None = None

    def at(self, frame: int, times_s: list[Real], starts_per_m: Real) -> Real:
        """Return them at each shot's times, shape (sample, term), given its nominal k at the first."""
        frames, shots = self.coefficients.shape[:2]
        if not 0 <= frame < frames:
            raise InputError(f"the probe data end after {frames} frames, before the scan does; give them all")
        if shots != len(times_s):
            raise InputError(f"the probe data have {shots} shots, but a frame has {len(times_s)}; give each")
        first, last = min(own.min() for own in times_s), max(own.max() for own in times_s)
        slack_s = 0.5 * np.diff(self.times_s).max()
        if first < self.times_s[0] - slack_s or last > self.times_s[-1] + slack_s:
            raise InputError(
                f"the probe data do not cover the readout: they run from {1e3 * self.times_s[0]:.4g} to "
                f"{1e3 * self.times_s[-1]:.4g} ms, and it from {1e3 * first:.4g} to {1e3 * last:.4g} ms; "
                "check times_s, which counts from the first sample, and --probe-delay-us"
            )
        pairs = zip(self.coefficients[frame], times_s, strict=True)
        found = [scipy.interpolate.make_interp_spline(self.times_s, values)(own) for values, own in pairs]
        if self.wrapped:
            for shot, phases in enumerate(self.wrapped.phase_rad[frame]):
                start_rad = np.array([np.interp(times_s[shot][0], self.times_s, phase) for phase in phases])
                found[shot] += self.wrapped.correction(start_rad, starts_per_m[shot])
        return np.concatenate(found)


def dynamics_of(
    arrays: Mapping[str, Array], order: int | None, delay_us: float, counts: str, warn: Warn
) -> Dynamics:
    """Return the coefficients in a probe file, or those fitted to its phases."""
    fitted = "coefficients" in arrays
    needed = ("times_s", "coefficients") if fitted else ("positions_m", "times_s", "phase_rad")
    if missing := [name for name in needed if name not in arrays]:
        raise InputError(f"the probe file lacks {' and '.join(missing)}; save it with {', '.join(needed)}")

    def read(name: str, *shapes: tuple[int | str, ...]) -> Array:
        return array(f"the probe file's {name}", arrays[name], np.float64, *shapes)

    times_s = finite("the probe file's times_s", read("times_s", ("time",)))
    if len(times_s) < 4 or np.diff(times_s).min() <= 0 or np.ptp(times_s) > 10:
        raise InputError("the probe file's times_s must be four or more rising times; give them in seconds")
    wrapped = None
    leads = ((), ("shot",), ("frame", "shot"))
    if fitted:
        shapes = [(*lead, len(times_s), terms) for lead in leads for terms in (4, 9, 16, TERMS)]
        coefficients = finite("the probe file's coefficients", read("coefficients", *shapes))
    else:
        positions_m = finite("the probe file's positions_m", read("positions_m", ("probe", 3)))
        if np.abs(positions_m).max() > 1:
            raise InputError(
                "the probe file's positions_m lie over a metre from isocentre; give them in metres"
            )
        shapes = [(*lead, len(positions_m), len(times_s)) for lead in leads]
        phase_rad = read("phase_rad", *shapes)
        phase_rad = phase_rad.reshape((1, 1, *phase_rad.shape)[-4:])
        if wraps := is_wrapped(phase_rad):
            phase_rad = unwrap(phase_rad)
        if "static_hz" in arrays:
            static_hz = finite("the probe file's static_hz", read("static_hz", (len(positions_m),)))
            phase_rad = phase_rad + 2 * np.pi * np.outer(static_hz, times_s)
        alive, fit = _fitting(positions_m, phase_rad, order, warn)
        phase_rad = phase_rad[:, :, alive]
        coefficients = phase_rad.swapaxes(2, 3) @ fit
        wrapped = Wrapped(positions_m[alive], phase_rad, fit) if wraps else None
    coefficients = coefficients.reshape((1, 1, *coefficients.shape)[-4:])
    device_frame = bool(arrays.get("device_frame"))
    return Dynamics(coefficients, times_s - 1e-6 * delay_us, device_frame, counts, wrapped)


def _fitting(positions_m: Real, phase_rad: Real, order: int | None, warn: Warn) -> tuple[Bool, Real]:
    """Return which probes of phase_rad[..., probe, time] live, and their least squares [probe, term].

    Without an `order`, it is the highest that the living probes allow.
    """
    alive = _alive(phase_rad)
    if not alive.all():
        numbers = ", ".join(map(str, np.flatnonzero(~alive)))
        warn(f"probe {numbers} (counting from 0) is dead: its phase is constant, or noise; it is left out")
    count = int(alive.sum())
    order = order or int(np.clip(np.sqrt(count) - 1, 1, 3))
    if count < terms_of(order):
        raise InputError(
            f"too few probes for order {order}, which needs {terms_of(order)}: {count} are usable; "
            + ("lower --probe-order" if count >= terms_of(1) else "add probes")
        )
    probing = harmonics(positions_m[alive].T)[: terms_of(order)].T
    norms = np.maximum(np.linalg.norm(probing, axis=0), 1e-12)
    if (condition := np.linalg.cond(probing / norms)) > _POOR_CONDITION:
        text = (
            f"the probes' layout is badly conditioned for order {order} (condition number {condition:.2g}), "
            "which amplifies their noise; spread them over a sphere, or lower --probe-order"
        )
        if condition > _HOPELESS_CONDITION:
            raise InputError(text)
        warn(text)
    return alive, np.linalg.pinv(probing / norms).T / norms


def is_wrapped(phase_rad: Real) -> bool:
    """Return whether phases stay within a turn. Others may step by more than π, and are left as they are."""
    return bool(np.nanmax(np.abs(phase_rad), initial=0) <= 2 * np.pi + 1e-3)


def unwrap(phase_rad: Real) -> Real:
    """Return phases [..., time] without their wraps."""
    # A gradient changes slowly, so the steps are followed past π too.
    steps = np.unwrap(np.angle(np.exp(1j * np.diff(phase_rad))))
    return np.cumsum(np.concatenate([phase_rad[..., :1], steps], axis=-1), axis=-1)


def _alive(phase_rad: Real) -> Bool:
    """Return which probes have a finite phase that changes, and is not far rougher than the others'."""
    rough = np.median(np.abs(np.diff(phase_rad, 2)), axis=-1).reshape(-1, phase_rad.shape[-2]).max(axis=0)
    changes = np.ptp(phase_rad, axis=-1).reshape(-1, len(rough)).min(axis=0)
    usable = np.isfinite(changes) & (changes > 0)
    return np.asarray(usable & (rough <= max(0.5, 3 * np.median(rough[usable]) if usable.any() else 0)))
