"""A run's report: one HTML page that needs no other file."""

import base64
import io
from importlib.resources import files

import jinja2
import numpy as np
from nibabel.orientations import aff2axcodes
from PIL import Image as Picture

import rtcorr
from rtcorr.analysis.masks import volume_mask
from rtcorr.analysis.mosaic import mosaic
from rtcorr.runtime.arrays import Array
from rtcorr.runtime.errors import printable
from rtcorr.scan.applied_field import AppliedField
from rtcorr.scan.protocol import Protocol
from rtcorr_refine.result import Step
from rtcorr_refine.work import RefinementStage, SampleImages, Source, StageSeries

_ZOOM_TO = 1600


def report(
    source: Source,
    protocol: Protocol,
    stage: RefinementStage,
    series: StageSeries,
    rows: dict[str, SampleImages],
    history: list[Step],
    warnings: list[str],
) -> str:
    """Return the page. `rows` holds the sample frames ``before``, ``after``, and with level ``masks``."""
    shown = [n for n, sample in enumerate(rows["after"]) if sample and sample.applied]
    spacing_mm = np.linalg.norm(series.affine[:3, :2], axis=0)
    figures = []

    def draw(
        title: str, values: list[Array], colours: str, low: float, high: float, unit: str | None = None
    ) -> None:
        sheet = mosaic(np.stack(values, -1), len(values) if len(values) <= 6 else 10)
        figure = {"title": title, "png": _png(sheet, colours, low, high, spacing_mm[1] / spacing_mm[0])}
        if unit is not None:
            scale = _png(np.linspace(0, 1, 256)[None], colours, 0, 1, 1)
            figure |= {"scale": scale, "low": f"{low:.0f}", "high": f"{high:.0f}{unit}"}
        figures.append(figure | {"width": str(min(100, 34 * len(values)))})

    if shown:
        chosen = {name: [s for n in shown if row and (s := row[n])] for name, row in rows.items()}
        before, after, masks = chosen["before"], chosen["after"], chosen["masks"]
        white = float(np.percentile([sample.magnitude for sample in after], 99.7))
        draw("Live" if source.from_images else "Before", [s.magnitude for s in before], "gray", 0, white)
        draw("After", [s.magnitude for s in after], "gray", 0, white)
        fields_hz = [np.where(r.mask, r.field_hz, np.nan) for s in after if (r := s.applied)]
        reach_hz = max(float(np.nanmax(np.abs(fields_hz))), 1.0)
        draw("Field map", fields_hz, "RdBu_r", -reach_hz, reach_hz, " Hz")
        if labels := [_level_labels(s.applied) for s in masks if s.applied]:
            levels = max(s.levels or 0 for s in masks)
            draw(f"Level masks, of the stage with {levels} levels", labels, "tab20", -0.5, 19.5)
    inside = series.tsnr[volume_mask(series.first)]
    if tsnr := float(np.median(inside)) if inside.size else 0.0:
        high = float(np.percentile(inside, 99))
        draw("tSNR, after a linear trend", list(np.moveaxis(series.tsnr, -1, 0)), "magma", 0, high, "")

    errors = [step.map_error_hz if source.from_images else step.error or 0 for step in history]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(files("rtcorr_refine").joinpath("report.html").read_text("utf-8")).render(
        name=printable(source.raw.name),
        protocol=printable(protocol.name),
        shape=" × ".join(map(str, (*series.first.shape, series.volumes))),
        result=next(step for step in reversed(history) if step.outcome == "written"),
        steps=[(step, error / (max(errors) or 1)) for step, error in zip(history, errors, strict=True)],
        warnings=[printable(text) for text in warnings],
        slices=", ".join(str(series.slices.index(s.slice)) for s in rows["after"] if s and s.applied),
        directions=aff2axcodes(series.affine)[:2],
        figures=figures,
        tsnr=tsnr,
        provenance=stage.provenance,
        version=rtcorr.__version__,
    )


def _level_labels(applied: AppliedField) -> Array:
    """Return each pixel's level as one of 20 colours, and NaN outside the object."""
    levels = np.unique(applied.rendered_hz, return_inverse=True)[1].reshape(applied.mask.shape)
    return np.where(applied.mask, levels % 20, np.nan)


def _png(rows: Array, colours: str, low: float, high: float, aspect: float) -> str:
    from matplotlib import colormaps

    pixels = colormaps[colours]((rows - low) / ((high - low) or 1), bytes=True)
    picture = Picture.fromarray(pixels)
    if abs(aspect - 1) > 0.02:
        zoom = max(_ZOOM_TO // picture.width, 1)
        size = (zoom * picture.width, max(round(zoom * picture.height * min(max(aspect, 0.1), 10)), 1))
        picture = picture.resize(size, Picture.Resampling.NEAREST)
    picture.save(buffer := io.BytesIO(), "PNG", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
