"""The latest volume as a mosaic, and the region that is chosen on it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh import palettes
from bokeh.events import Tap
from bokeh.models import ColumnDataSource, RadioButtonGroup
from nibabel.orientations import aff2axcodes

from rtcorr_monitor import charts
from rtcorr_monitor.analysis import Measures
from rtcorr_monitor.display import Region, Sheet


class Slices:
    """The mosaic and its switch. `on_region` gets the clicked region, or else the activation's peak."""

    def __init__(self, on_region: Callable[[Measures | None, Region | None], None]) -> None:
        self._on_region = on_region
        self._measures: Measures | None = None
        self._sheet: Sheet | None = None
        self._clicked: tuple[int, int, int] | None = None
        self.mode = RadioButtonGroup(name="mode", labels=["Image", "tSNR"], active=0, margin=0)
        self.mode.on_change("active", lambda attr, old, new: self.draw(self._measures))
        self.mosaic = charts.picture("mosaic", "")
        self._grey, self._grey_colours = charts.layer(self.mosaic, palettes.Greys256)
        self._active = charts.layer(self.mosaic, palettes.interp_palette(("#ff3d00", "#ffee00"), 64))[0]
        self._box = ColumnDataSource({"x": [], "y": [], "width": [], "height": []})
        outline = {"fill_color": None, "color": charts.GREEN, "line_width": 2}
        self.mosaic.rect("x", "y", "width", "height", source=self._box, **outline)
        self.mosaic.on_event(Tap, self._click)

    def draw(self, measures: Measures | None) -> None:
        """Show a run's latest volume, or nothing."""
        self._measures = measures
        if measures is None:
            self._grey.data, self._active.data = charts.no_image(), charts.no_image()
            self.mosaic.title.text = "Slices"
            self._draw_region()
            return
        sheet = Sheet.of(measures.volume.shape, measures.affine)
        self._clicked, self._sheet = self._clicked if sheet == self._sheet else None, sheet
        title, t = f"Volume {measures.number}", measures.activation
        if self.mode.active and measures.tsnr is not None:
            high = float(np.percentile(measures.tsnr[measures.mask], 99))
            self._grey.data = sheet.glyph(measures.tsnr, 0, high)
            self._grey_colours.palette = palettes.Magma256
            title, t = f"tSNR, 0 to {high:.0f}", None
        else:
            self._grey.data = sheet.glyph(measures.volume, 0, measures.white)
            self._grey_colours.palette = palettes.Greys256
        if t is not None and t.any():
            self._active.data = sheet.glyph(np.where(t > 0, t, np.nan), 0, t.max())
            title += f", t up to {t.max():.0f}"
        else:
            self._active.data = charts.no_image()
        right, down, _ = aff2axcodes(measures.affine)
        self.mosaic.title.text = f"{title}   ({right} →, {down} ↓)"
        self._draw_region()

    def _click(self, event: Any) -> None:
        if self._measures and self._sheet and np.isfinite([event.x, event.y]).all():
            self._clicked = self._sheet.voxel(event.x, event.y)
            self._draw_region()

    def _draw_region(self) -> None:
        measures, region = self._measures, None
        if measures and self._clicked:
            region = Region("Clicked region", self._clicked)
        elif measures and (t := measures.activation) is not None and t.any():
            i, j, k = map(int, np.unravel_index(t.argmax(), t.shape))
            region = Region("Peak activation", (i, j, k))
        if region and self._sheet:
            (x, y), (dx, dy) = self._sheet.point(region.voxel), self._sheet.spacing_mm
            self._box.data = {"x": [x], "y": [y], "width": [3 * dx], "height": [3 * dy]}
        else:
            self._box.data = {name: [] for name in self._box.data}
        self._on_region(measures, region)
