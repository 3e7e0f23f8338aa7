"""The picture of a run's first volume: before, after and map."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rtcorr.analysis.masks import object_mask, without_corners
from rtcorr.formats.atomic import replacing
from rtcorr.formats.raw import Scan
from rtcorr.pipeline.offline import FirstVolume, used_map
from rtcorr.pipeline.setup import Setup
from rtcorr.runtime.arrays import Real
from rtcorr.scan.geometry import stack

REPORT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")

_COLUMNS = 5


def draw_report(path: Path, scan: Scan, setup: Setup) -> None:
    """Correct the first volume with and without the map, and draw a few of its slices."""
    first = FirstVolume(scan, setup)
    images, pipeline, _ = first.correct(setup, lambda _: None)
    uncorrected = setup.settings.model_copy(update={"method": "none"})
    plain = first.correct(replace(setup, settings=uncorrected), lambda _: None)[0]
    layout = stack({image.slice or 0: image.affine for image in images}, lambda _: None)
    before, after = ({image.slice: image for image in group} for group in (plain, images))
    volumes = (
        np.abs(np.stack([group[counter].data for counter in layout.slices], -1)) for group in (before, after)
    )
    draw(path, next(volumes), next(volumes), used_map(pipeline).values_hz, layout.affine)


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
        panels = (
            ("Before", before[..., index], "gray", 0, white),
            ("After", after[..., index], "gray", 0, white),
            (
                "Field map",
                np.where(inside[..., column], field_hz[..., index], np.nan),
                "RdBu_r",
                -reach_hz,
                reach_hz,
            ),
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
