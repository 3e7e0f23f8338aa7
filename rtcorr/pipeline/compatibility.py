"""What cannot be combined, and which options do nothing for a scan, each with its reason."""

from collections.abc import Mapping

from rtcorr.fields.effects import EFFECTS
from rtcorr.pipeline.settings import Settings
from rtcorr.recon.recipe import Recipe
from rtcorr.runtime.errors import InputError
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import Warn
from rtcorr.scan.protocol import Protocol
from rtcorr.stages.images.partial_fourier import is_partial
from rtcorr.trajectories.kind import Kind
from rtcorr.trajectories.trajectory import Trajectory

MEASURED, MULTIBAND, ACCELERATED = "measured fields", "multiband", "a scan that is accelerated"
LINES, NOT_EPI = "an EPI or Cartesian scan", "a scan that is no EPI"
_RSS, _TWICE = "--coil-combination rss", "they would correct one effect twice"
_FINISHED = "that needs the raw data, which a finished image does not give back"

# Of each pair, the first is what to leave out.
CONFLICTS = (
    ("--concomitant", MEASURED, _TWICE),
    ("--track-drift", MEASURED, _TWICE),
    ("--gradient-delay-us", MEASURED, _TWICE),
    ("--girf", MEASURED, _TWICE),
    ("--gradient-delay-us", "--girf", _TWICE),
    ("--girf", "a trajectory that has a measured k0", _TWICE),
    ("--girf", MULTIBAND, "each slice of a group would need a phase of its own"),
    ("--track-drift", "--line-phase", _TWICE),
    ("--track-field", MEASURED, _TWICE),
    ("--track-field", "--line-phase", _TWICE),
    (_RSS, "--track-field", "following the field needs the images' phase"),
    ("--probes", "the h roles of --trajectory-columns", _TWICE),
    ("--through-plane", "--slice-profile", _TWICE),
    (_RSS, ACCELERATED, "unfolding needs the coils' sensitivities"),
    (_RSS, MULTIBAND, "separating slices needs the coils' sensitivities"),
    ("--semi-auto", LINES, "it judges blur, so it serves fully sampled spirals alone"),
    ("--semi-auto", ACCELERATED, "it judges blur, so it serves fully sampled spirals alone"),
    ("--line-phase", "a scan that has a single shot", "one excitation has no phases to tell apart"),
    ("--line-phase", "a scan that has averages", "each average of a line has a phase of its own"),
    ("--line-phase", ACCELERATED, "its aliases leave no background to judge the phases by"),
    ("--line-phase", MULTIBAND, "the overlapping slices leave no background to judge the phases by"),
    (MEASURED, MULTIBAND, "the coils separate slices only while those have one set of straight lines"),
    (MULTIBAND, NOT_EPI, "only along an EPI's phase axis do the blips move whole slices apart"),
    ("--from-images", "--semi-auto", _FINISHED),
    ("--from-images", "--track-field", _FINISHED),
    ("--from-images", "further fields", _FINISHED),
    ("--from-images", "the iterative method", _FINISHED),
)

SPLINE, TRACKED = "spline", "a tracked field"
_MAGNITUDES, _SPIN_ECHO, _NO_TE = "magnitudes", "a spin echo", "no TE"
_CARTESIAN = "a Cartesian scan"
_SHORTEST_TE_S = 1e-3
_ONE_PASS, _BY_COLUMN, _NO_BASIS = "one pass", "columns", "no basis"
# The options of a site's scanner profile, and --multiband, are left out: they are set once for all scans.
NO_EFFECT = (
    (_ONE_PASS, ("basis", "iterations", "regularisation", "pixel_basis"), "only --method iterative uses it"),
    (
        _BY_COLUMN,
        ("basis", "iterations", "levels", "level_spacing", "precorrection"),
        "its columns are solved directly",
    ),
    (
        SPLINE,
        ("method", "levels", "tolerance", "basis", "iterations"),
        "EPI images are resampled by a spline",
    ),
    ("a solver", ("jacobian",), "the iterative solver needs no intensity correction"),
    (_NO_BASIS, ("levels", "level_spacing", "precorrection"), "its method has no basis"),
    (NOT_EPI, ("ghost_correction", "echo_spacing_ms"), "it is no EPI"),
    (_CARTESIAN, ("jacobian",), "a Cartesian scan gets no intensity correction"),
    ("full k-space", ("partial_fourier",), "it has no partial Fourier"),
    ("one band", ("caipi_shift",), "it is not multiband"),
    ("no halves", ("spiral_halves",), "it is no spiral-in/out"),
    ("no --concomitant", ("concomitant_form",), "--concomitant is not given"),
    ("no map", ("fieldmap_sign", "fieldmap_offset", "fieldmap_smoothing"), "no field map is given"),
    (
        "--method none",
        ("semi_auto", "concomitant", "through_plane", "track_field"),
        "--method none corrects no field",
    ),
    (_MAGNITUDES, ("track_field",), "its images have no phase"),
    (_SPIN_ECHO, ("track_field",), "a spin echo's phase does not show the field"),
    (_NO_TE, ("track_field",), "its header gives no TE"),
    (TRACKED, ("track_drift",), "--track-field follows the drift too"),
    ("no probes", ("probe_order", "probe_frames"), "no fields were measured"),
)


def of_settings(settings: Settings) -> set[str]:
    """Return the names in the tables that hold for these settings. An option's name holds if it is set."""
    flags = {_flag(name) for name in Settings.model_fields if _is_set(settings, name)}
    measured = "--probes" in flags or settings.measured_columns
    return flags | _holding({
        MEASURED: measured,
        "--method none": settings.method == "none",
        "no probes": not measured,
        "no --concomitant": "--concomitant" not in flags,
        "the h roles of --trajectory-columns": settings.measured_columns,
        "further fields": any(effect.on for effect in settings.effects),
        "the iterative method": settings.method == "iterative",
        _RSS: settings.coil_combination == "rss",
    })  # fmt: skip


def of_raw_data(settings: Settings) -> dict[str, object]:
    """Return the defaults of the options that are set, but act on what a finished image has lost."""
    names = ["line_phase", "semi_auto", "track_drift", "multiband", "girf"]
    names += [name for effect in EFFECTS for name in effect.model_fields]
    names += ["trajectory_columns"] * settings.measured_columns
    return {name: Settings.model_fields[name].default for name in names if _is_set(settings, name)}


def of_phase(settings: Settings, protocol: Protocol) -> set[str]:
    """Return the reasons why a run's phase cannot show the field, if there are any."""
    return _holding({
        _MAGNITUDES: protocol.magnitudes,
        _SPIN_ECHO: settings.time_origin == "echo" or protocol.parameters.get("spinEcho"),
        _NO_TE: not protocol.echo_times_s or protocol.echo_times_s[0] < _SHORTEST_TE_S,
    })  # fmt: skip


def of_scan(frame: Frame, trajectory: Trajectory, multiband: int) -> set[str]:
    """Return the names that hold for a frame."""
    return _holding({
        MULTIBAND: multiband > 1,
        "one band": multiband == 1,
        ACCELERATED: trajectory.aliased,
        LINES: trajectory.kind in (Kind.EPI, Kind.CARTESIAN),
        NOT_EPI: trajectory.kind != Kind.EPI,
        _CARTESIAN: trajectory.kind == Kind.CARTESIAN,
        "no halves": trajectory.kind != Kind.SPIRAL_IN_OUT,
        "full k-space": not is_partial(trajectory.sampling),
        "a scan that has a single shot": len(trajectory.excitations) < 2,
        "a trajectory that has a measured k0": trajectory.k0_rad is not None,
        "a scan that has averages": len({average for average, _, _ in frame.readouts}) > 1,
    })  # fmt: skip


def of_recipe(recipe: Recipe) -> set[str]:
    """Return the names that hold for a plan's recipe."""
    plain = not recipe.iterative and recipe.request.method in ("exact", "none")
    solver = {"a solver" if recipe.iterative else _ONE_PASS}
    return solver | _holding({_BY_COLUMN: recipe.route == "columns", _NO_BASIS: plain})


def refuse_conflicts(facts: set[str]) -> None:
    """Raise the error for the first pair of these that cannot be combined."""
    for one, other, reason in CONFLICTS:
        if one in facts and other in facts:
            raise InputError(f"{one} cannot go with {other}: {reason}; leave out {one}")


def note_unused(facts: set[str], settings: Settings, note: Warn) -> None:
    """Tell of each option that is set, but does nothing where these hold."""
    for fact, names, reason in NO_EFFECT:
        for name in names:
            if fact in facts and _is_set(settings, name):
                note(f"{_flag(name)} has no effect on this scan, since {reason}")


def _holding(conditions: Mapping[str, object]) -> set[str]:
    return {name for name, holds in conditions.items() if holds}


def _is_set(settings: Settings, name: str) -> bool:
    value = getattr(settings, name)
    # That is the default of an older recording, which no user has asked for.
    return bool(value != Settings.model_fields[name].default and (name, value) != ("jacobian", "epi"))


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
