"""The columns and units of a trajectory, which MRD does not specify."""

import numpy as np

from rtcorr.fourier.density import centre_undersampling
from rtcorr.fourier.sampling import ALIASED
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn
from rtcorr.scan.protocol import Protocol
from rtcorr.trajectories.solid_harmonics import TERMS
from rtcorr.trajectories.source import Coordinates, Evidence

MEASURED, FROM_HEADER = "measured", "from the header"
"""In place of a unit, for a trajectory that only a field camera knows, or that the header describes."""
FROM_SEQUENCE = "from the sequence"

# The trajectory's extent, as a fraction of the matrix's edge.
_LEAST_FILL, _FULL, _MOST_FILL = 0.15, 0.85, 1.5
# ±1, which is too rare to be inferred, fills a third of the matrix if it is read as radians.
_DOUBTFUL_FILL = 0.45
# The narrowest gap near the centre, in Nyquist spacings, that bears out a unit.
_LEAST_GAP = 0.45
# The factor by which density weights may miss the area that they cover.
_AREA_TOLERANCE = 1.3


def check_finite(trajectory: Real) -> None:
    """Refuse a trajectory with values that are no numbers."""
    if not np.isfinite(trajectory).all():
        raise InputError("the trajectory holds NaN or infinite values; export it again")


def interpret(trajectory: Real, evidence: Evidence, *, calibration: bool = False) -> Coordinates:
    """Return the meaning of trajectory[sample, column]. A `calibration` may well have a low resolution."""
    check_finite(trajectory)
    protocol, options, warn = evidence.protocol, evidence.options, evidence.warn
    named = options.trajectory_columns
    roles = named.split(",") if named else _roles(trajectory, warn)
    if len(roles) > trajectory.shape[1]:
        raise InputError(
            f"the trajectory has {trajectory.shape[1]} columns, too few for {','.join(roles)}; "
            "check --trajectory-columns, or give the trajectory with --trajectory"
        )
    columns = dict(zip(roles, trajectory.T.astype(np.float64), strict=False))
    harmonics = None
    if options.measured_columns:
        harmonics = np.zeros((len(trajectory), TERMS))
        for term, values in enumerate(harmonics.T):
            values[:] = columns.get(f"h{term}", np.nan if 1 <= term <= 3 else 0)
        if "kx" not in columns:
            return Coordinates(np.zeros((len(trajectory), 2)), MEASURED, None, columns.get("k0"), harmonics)
    raw = np.column_stack([columns["kx"], columns["ky"]])
    scales = _scales(protocol, np.abs(raw).max(axis=0))
    given = options.trajectory_units
    units = _infer(raw, scales, protocol, calibration) if given == "auto" else given
    k = raw * scales[units]
    if not _LEAST_FILL / 2 <= (fill := _fill(k, protocol)) <= 2:
        raise InputError(
            f"read as {units}, the trajectory reaches {fill:.3g} times the matrix's edge; "
            "check --trajectory-units"
        )
    density = columns.get("density")
    if density is not None and not named and not _is_density(density, k, warn):
        density = None
    if density is not None:
        # A file's weights have any scale. Summed under a Gaussian, areas must give its integral.
        sigma = np.abs(k).max(axis=0).min() / 4
        total = density @ np.exp(-0.5 * np.sum(k**2, axis=1) / sigma**2)
        if not total > 0:
            raise InputError("the trajectory's density weights are not positive; check --trajectory-columns")
        density = density * (2 * np.pi * sigma**2 / total)
    return Coordinates(k, units, density, columns.get("k0"), harmonics)


def _roles(trajectory: Real, warn: Warn) -> list[str]:
    if trajectory.shape[1] <= 2:
        return ["kx", "ky"]
    third = trajectory[:, 2]
    if trajectory.shape[1] == 3 and third.min() >= 0 and np.ptp(third) > 1e-3 * third.max():
        return ["kx", "ky", "density"]
    if np.ptp(trajectory[:, 2:], axis=0).max() > 0.05 * np.abs(trajectory[:, :2]).max():
        warn(
            "the trajectory's columns after the second vary, and are ignored; "
            "name them with --trajectory-columns"
        )
    return ["kx", "ky"]


def _is_density(column: Real, k: Real, warn: Warn) -> bool:
    """Return whether a column can be the samples' areas, perhaps under a window, and warn if it is in doubt.

    Summed under Gaussians of any width, areas give the integrals times one factor. A window is level at
    the centre, and lowers only the wider sums.
    """
    narrowest = max(centre_undersampling(k), 1.0)
    reach = 0.9 * min(k.max(axis=0).min(), -k.min(axis=0).max())
    if reach < 2 * narrowest:  # A half of k-space still has the same share of each integral.
        reach = max(0.9 * np.abs(k).max(axis=0).min(), 2 * narrowest)
    squares = np.sum(k**2, axis=1)
    inside = squares < reach**2
    variances = (narrowest * 2.0 ** np.arange(int(np.log2(reach / narrowest)) + 1)) ** 2
    sums = np.exp(-0.5 * squares[inside] / variances[:, None]) @ column[inside]
    factors = sums / (variances * -np.expm1(-0.5 * reach**2 / variances))
    if not factors.max() / _AREA_TOLERANCE < factors[0] < factors[1] * _AREA_TOLERANCE:
        warn(
            "the trajectory's third column does not match the samples' density, and is ignored; "
            "name it with --trajectory-columns kx,ky,kz or kx,ky,density"
        )
        return False
    if factors.min() * _AREA_TOLERANCE < factors[0]:
        warn(
            "the trajectory's third column is taken as density weights, but they fade toward the edge of "
            "k-space, which smooths the image; name it with --trajectory-columns kx,ky,kz or kx,ky,density"
        )
    return True


def _scales(protocol: Protocol, extent: Real) -> dict[str, Real]:
    """Return each unit's size in cycles per reconstructed FOV, along both axes."""
    matrix, fov_m = np.array(protocol.recon.matrix), np.array(protocol.recon.fov_m)
    crop = fov_m / protocol.encoded.fov_m
    # ±0.5 spans the encoded matrix, unless the converter put the count of samples or shots there.
    span = protocol.encoded.matrix * crop
    span = span if np.all((span > 0.45 * matrix) & (span < 1.3 * matrix)) else matrix
    # Cycles of an oversampled FOV run past the reconstructed matrix's edge.
    cycles = np.where((extent > 0.55 * matrix) & (crop < 1), crop, 1.0)
    return {
        "normalised": span,
        "unit-circle": span / 2,
        "radians": span / (2 * np.pi),
        "cycles/fov": cycles,
        "1/m": fov_m,
        "rad/m": fov_m / (2 * np.pi),
    }


def _fill(k: Real, protocol: Protocol) -> float:
    return float(np.max(2 * np.abs(k).max(axis=0) / protocol.recon.matrix))


def _infer(raw: Real, scales: dict[str, Real], protocol: Protocol, calibration: bool) -> str:
    """Return the unit in which the trajectory fills the matrix, or else in which it meets Nyquist."""
    fills = {name: _fill(raw * scale, protocol) for name, scale in scales.items() if name != "unit-circle"}
    possible = [name for name, fill in fills.items() if _LEAST_FILL <= fill <= _MOST_FILL]
    chosen = [name for name in possible if _FULL <= fills[name] <= 1.1] or possible
    if len(chosen) > 1 or (chosen and fills[chosen[0]] < _DOUBTFUL_FILL and not calibration):
        gaps = {name: centre_undersampling(raw * scales[name]) / protocol.acceleration for name in chosen}
        chosen = [name for name in chosen if _LEAST_GAP < gaps[name] <= ALIASED]
    if chosen and all(np.allclose(scales[name], scales[chosen[0]], 1e-3) for name in chosen):
        return chosen[0]
    (x, y), (width, height) = protocol.recon.matrix, protocol.recon.fov_m
    reading = f"could be {' or '.join(possible)}" if possible else "fits no known unit"
    if len(possible) == 1:
        reading += f" (filling {fills[possible[0]]:.0%} of the matrix, off Nyquist's spacing) or unit-circle"
    raise InputError(
        f"the trajectory reaches {np.abs(raw).max():.4g}, which for {x} × {y} pixels over {1e3 * width:g} × "
        f"{1e3 * height:g} mm {reading}; say which with --trajectory-units"
    )
