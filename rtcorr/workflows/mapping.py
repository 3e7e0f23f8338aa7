"""A field map from raw data with two or more echoes."""

from collections.abc import Iterable

import numpy as np

from rtcorr.analysis.masks import extend
from rtcorr.coils.combination import root_sum_of_squares
from rtcorr.coils.mixing import Mixing
from rtcorr.fieldmaps import estimation
from rtcorr.fieldmaps.fieldmap import CoilImages, FieldMap, spacing_mm
from rtcorr.fieldmaps.map_noise import measure_noise_hz, stiffness_for
from rtcorr.formats.girf import read_girf
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.raw import Scan
from rtcorr.pipeline import compatibility
from rtcorr.pipeline.chain import SampleChain, sample_stages
from rtcorr.pipeline.memory import check_memory
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.runtime.arrays import Array, Bool, Complex, Real, phasor
from rtcorr.runtime.errors import InputError
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import Warn, slice_affine, stack
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import REVERSE, Readout
from rtcorr.trajectories.header_lines import centred_like
from rtcorr.trajectories.kind import Kind
from rtcorr.trajectories.trajectory import Trajectory
from rtcorr.workflows.correct import first_repetition

# The coils' images are kept at about this many pixels across.
_COIL_PIXELS = 32
_LEAST_COHERENCE = 0.4
# A shimmed head's field has a deviation of some 20 to 30 Hz.
_NOISY_HZ, _USELESS_HZ = 10.0, 30.0


def mapping_setup(settings: Settings, trajectory: Array | None = None) -> Setup:
    """Return the setup with the files that a mapping scan is read with: a side file, and the GIRF."""
    files: dict[str, object] = {} if trajectory is None else {"trajectory": trajectory}
    if settings.girf:
        compatibility.refuse_conflicts(compatibility.of_settings(settings))
        files["girf"] = read_girf(settings.girf)
    return Setup(settings, None, files)


def map_from_raw(scan: Scan, settings: Settings, trajectory: Array | None, warn: Warn) -> FieldMap:
    """Return the map that a scan's echoes give. `trajectory` is for readouts that have none."""
    return map_from_echoes(parse_header(scan.xml), scan.blocks(), settings, trajectory, warn)


def map_from_echoes(
    protocol: Protocol,
    blocks: Iterable[list[Readout]],
    settings: Settings,
    trajectory: Array | None,
    warn: Warn,
) -> FieldMap:
    """Return ``Δf = −arg(Σ_coil e₂ conj(e₁)) / (2π ΔTE)``, unwrapped, smoothed and extended.

    Spiral echoes are blurred by the very field that they measure, so they are reconstructed again with
    the first estimate, and measured anew.
    """
    frames = {frame.key[1:]: frame for frame in first_repetition(blocks, protocol)[0]}
    _share_centre(list(frames.values()))
    for frame in list(frames.values())[:1]:
        check_memory(protocol, frame.first.coils, len(frames), settings.memory_gb)
    echoes = sorted({echo for _, echo in frames})
    if len(echoes) < 2:
        raise InputError(
            f"a field map needs two or more echoes, and this scan has {len(echoes)}; give the mapping scan"
        )
    if protocol.sequenced and protocol.parameters.get("spinEcho"):
        raise InputError("spin echoes refocus the field, so they give no map; give a gradient-echo scan")
    times_s = protocol.echo_times_s[: len(echoes)]
    if len(times_s) < len(echoes) or np.diff(times_s).min() <= 0:
        raise InputError("the header must give each echo's time, in rising order; add a <TE> for each echo")
    # The echoes' own phases are the measurement, so no time before the echo is undone.
    settings_at_echo = settings.model_copy(update={"time_origin": "echo"})
    run = mapping_setup(settings_at_echo, trajectory).for_run(protocol, warn)
    run = run.timed().for_reference(protocol)
    affines = {n: slice_affine(frame.first, protocol, run.warn) for (n, _), frame in frames.items()}
    layout = stack(affines, run.warn)
    chains = {}
    for key in ((counter, echo) for counter in layout.slices for echo in echoes):
        if key not in frames or frames[key].problem:
            raise InputError(
                f"echo {key[1]} of slice {layout.slices.index(key[0])} of the mapping scan is incomplete; "
                "repeat the scan"
            )
        if (own := run.trajectory(frames[key])).aliased:
            raise InputError(
                f"k-space has gaps of {own.sampling.gap:.1f} times the Nyquist spacing, and a mapping scan "
                "cannot use parallel imaging; scan it without acceleration"
            )
        where = run.slice_info(frames[key].first, own)
        chains[key] = SampleChain(frames[key], where, sample_stages(run, own, Mixing()))

    spacing, delays_s = spacing_mm(layout.affine), [time_s - times_s[0] for time_s in times_s[1:]]
    opposed = _opposed([chains[layout.slices[0], echo].where.trajectory for echo in echoes])
    if opposed.any() and len(echoes) == 2:
        run.warn(
            "the mapping scan's two echoes differ in readout polarity, so any gradient delay adds a false "
            "slope along the read axis to the map; scan monopolar echoes, or three or more"
        )
    field_hz = np.zeros((*protocol.recon.matrix, len(layout.slices)))
    for _ in range(1 if own.kind == Kind.CARTESIAN else 2):
        products = np.empty((len(echoes) - 1, *field_hz.shape), np.complex128)
        magnitude, powers, coarse = np.empty(field_hz.shape), np.empty(field_hz.shape), []
        for index, counter in enumerate(layout.slices):
            keys = [(counter, echo) for echo in echoes]
            own_hz = field_hz[..., index]
            images = [chains[key].coil_images(frames[key], own_hz).astype(np.complex128) for key in keys]
            magnitude[..., index] = root_sum_of_squares(images[0])
            powers[..., index] = magnitude[..., index] * root_sum_of_squares(images[1])
            products[..., index] = [np.sum(images[0] * image.conj(), axis=0) for image in images[1:]]
            coarse.append(images[0].astype(np.complex64))
        if not np.isfinite(products).all():
            raise InputError("the mapping scan holds NaN or infinite samples; convert it again")
        bright = estimation.signal_mask(magnitude)
        known = bright & estimation.above_noise(products[0], powers, len(coarse[0]))
        if estimation.coherence(products[0] * bright) < _LEAST_COHERENCE or not known.any():
            raise InputError(
                "the mapping scan's phase is noise; check the RF and the coil's plugs, and repeat the scan"
            )
        if opposed.any() and len(echoes) > 2:
            polarity_rad = _polarity_phase_rad(products, delays_s, opposed, known, spacing)
            products[opposed] *= np.exp(-1j * polarity_rad)
        measured = estimation.frequency_hz(list(products), delays_s, known, spacing)
        noise_hz = measure_noise_hz(measured, known, spacing)
        how, stiffness = settings.fieldmap_smoothing, max(stiffness_for(noise_hz), estimation.STIFFNESS)
        smoothed = estimation.smooth(measured, magnitude, known, spacing, how, stiffness)
        field_hz = extend(smoothed, known, spacing)
    noisy = f"the mapping scan has {noise_hz:.0f} Hz of noise per voxel"
    remedy = "check the coil, or scan it with larger voxels"
    if noise_hz > _USELESS_HZ:
        raise InputError(f"{noisy}, which drowns the field; {remedy}")
    if noise_hz > _NOISY_HZ:
        run.warn(f"{noisy}, so its map may miss the field's detail; {remedy}")
    facts = (protocol.frequency_hz, protocol.examination, 1 / delays_s[0])
    echo_s = times_s[0] * (settings.time_origin == "excitation")
    coils = None
    if len(coarse[0]) > 1:
        coils = _coarse(np.stack(coarse, -1) * phasor(field_hz * echo_s), layout.affine)
    return FieldMap(field_hz, known, layout.affine, magnitude, *facts, coils, shim=protocol.shim)


def _share_centre(frames: list[Frame]) -> None:
    """Count the reversed echoes' ``center_sample`` as the forward ones do."""
    forward = next((frame.first for frame in frames if not frame.has(REVERSE)), None)
    for frame in frames:
        if forward and not frame.first.columns:
            frame.readouts = {place: centred_like(forward, line) for place, line in frame.readouts.items()}


def _opposed(echoes: list[Trajectory]) -> Bool:
    """Return which of a Cartesian scan's later echoes are read against the first one's direction."""
    first_lines = [echo.sampling.k[: echo.sampling.shape[1], 0] for echo in echoes]
    backward = np.array([kx[-1] < kx[0] for kx in first_lines]) & [e.kind == Kind.CARTESIAN for e in echoes]
    return np.asarray(backward[1:] != backward[0])


def _polarity_phase_rad(
    products: Complex, delays_s: list[float], opposed: Bool, known: Bool, spacing: Real
) -> Real:
    """Return the straight line [x, 1, 1] that gradient delays add to the phase of the `opposed` products.

    The field's phase grows with the delay and this one does not, so three echoes tell them apart.
    """
    model = np.column_stack([np.divide(delays_s, delays_s[0]), opposed])
    to_polarity = np.linalg.pinv(model)[1]
    # Steps between neighbours along x need no unwrapping.
    steps = products[:, 1:] * products[:, :-1].conj()
    weights = np.sqrt(np.abs(steps).min(axis=0)) * (known[1:] & known[:-1])
    if not weights.any():
        return np.zeros((1, 1, 1))
    slopes = np.tensordot(to_polarity, np.angle(steps), 1)
    slope = np.angle(np.sum(weights * np.exp(1j * slopes)))
    line = slope * (np.arange(len(known)) - len(known) // 2)[:, None, None]
    if not opposed[0] or opposed[1]:
        return np.asarray(line)
    # An offset in the second echo misleads its forecast of the third.
    ratio = delays_s[1] / delays_s[0]
    second = estimation.unwrap(np.angle(products[0]) - line, known, spacing)
    missed = np.angle(np.sum((products[1] * np.exp(-1j * ratio * second))[known]))
    return np.asarray(line - missed / ratio)


def _coarse(images: Complex, affine: Real) -> CoilImages:
    """Return the means of blocks of images[coil, x, y, slice]."""
    from skimage.transform import downscale_local_mean

    x, y = (max(pixels // _COIL_PIXELS, 1) for pixels in images.shape[1:3])
    scaling = np.diag([x, y, 1.0, 1.0])
    scaling[:2, 3] = (x - 1) / 2, (y - 1) / 2
    return CoilImages(downscale_local_mean(images, (1, x, y, 1)).astype(np.complex64), affine @ scaling)
