"""The picture of a run's first volume: before, after and map."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rtcorr.analysis.masks import object_mask, without_corners
from rtcorr.formats.atomic import replacing
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.raw import Scan
from rtcorr.pipeline.setup import Setup
from rtcorr.runtime.arrays import Real
from rtcorr.scan.volumes import volume_of
from rtcorr.workflows.correct import LatestPlans, first_volume

REPORT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")

_COLUMNS = 5


def draw_report(path: Path, scan: Scan, setup: Setup) -> None:
    """Correct the first volume with and without the map, and draw a few of its slices."""
    latest = LatestPlans(run := setup.for_run(parse_header(scan.xml), lambda _: None))
    after = volume_of((result.image for result in first_volume(scan, run, latest)[0]), run.warn)
    draw(path, uncorrected(scan, setup), np.abs(after.data), latest.used_map().values_hz, after.affine)


def uncorrected(scan: Scan, setup: Setup) -> Real:
    """Return the magnitude of the first volume with no field corrected."""
    setup = replace(setup, settings=setup.settings.model_copy(update={"method": "none"}))
    run = setup.for_run(parse_header(scan.xml), lambda _: None)
    volume = volume_of((result.image for result in first_volume(scan, run)[0]), run.warn)
    return np.asarray(np.abs(volume.data))


def draw(path: Path, before: Real, after: Real, field_hz: Real, affine: Real) -> None:
    """Draw volumes [read, phase, slice] on one grey scale, with read running right and phase down."""
    from matplotlib.figure import Figure
    from nibabel.orientations import aff2axcodes

    shown = np.unique(np.linspace(0, after.shape[2] - 1, _COLUMNS).round().astype(int))
    inside = np.stack([without_corners(object_mask(after[..., index])) for index in shown], -1)
    reach_hz = max(float(np.abs(field_hz[..., shown][inside]).max(initial=0)), 1.0)
    spacing, white = np.linalg.norm(affine[:3, :2], axis=0), np.percentile(after[..., shown], 99.7)
    lone = len(shown) == 1
    figure = Figure((12, 4.2) if lone else (2.5 * len(shown) + 1.3, 7.8), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.1)  # type: ignore[union-attr, call-arg]
    grid = np.reshape(figure.subplots(*((1, 3) if lone else (3, len(shown))), squeeze=False), (3, -1))
    for column, index in enumerate(shown):
        masked_hz = np.where(inside[..., column], field_hz[..., index], np.nan)
        panels = (
            ("Before", before[..., index], "gray", 0, white),
            ("After", after[..., index], "gray", 0, white),
            ("Field map", masked_hz, "RdBu_r", -reach_hz, reach_hz),
        )
        for axes, (title, values, colours, low, high) in zip(grid[:, column], panels, strict=True):
            drawn = axes.imshow(values.T, colours, vmin=low, vmax=high, aspect=spacing[1] / spacing[0])
            axes.set(xticks=[], yticks=[], facecolor="0.85")
            if lone:
                axes.set_title(title)
            elif column == 0:
                axes.set_ylabel(title)
        if not lone:
            grid[0, column].set_title(f"Slice {index}")
    figure.colorbar(drawn, ax=grid[2], label="Δf (Hz)", shrink=0.85)
    right, down, _ = aff2axcodes(affine)
    figure.supxlabel(f"Rightward is {right} and downward is {down}. For research, not diagnosis.", fontsize=9)
    with replacing(path) as draft:
        figure.savefig(draft, dpi=110)
