"""The four panels that show one slice without and with correction, its field map and its levels."""

import numpy as np
from bokeh import palettes

from rtcorr.scan.image import Image
from rtcorr_monitor import charts
from rtcorr_monitor.display import Sheet, upright

_BAND_HZ = 10
_DIVERGING = palettes.interp_palette(palettes.RdBu11, 255)
_BANDS = palettes.Category20_20
_TITLES = {"before": "Uncorrected", "after": "Corrected", "field": "Field map", "levels": "Levels"}


class Correction:
    """Draws the service's previews."""

    def __init__(self) -> None:
        self.panels = [charts.picture(name, title) for name, title in _TITLES.items()]
        colours = (palettes.Greys256, palettes.Greys256, _DIVERGING, _BANDS)
        self._layers = [charts.layer(*pair)[0] for pair in zip(self.panels, colours, strict=True)]

    def draw(self, preview: Image | None) -> None:
        """Show a preview, or nothing."""
        if preview is None:
            for panel, source, title in zip(self.panels, self._layers, _TITLES.values(), strict=True):
                panel.title.text, source.data = title, charts.no_image()
            return
        layers, affine = upright(preview.data, preview.affine)
        before, after, field_hz, levels_hz = np.split(layers, 4, -1)
        sheet, white = Sheet.of(before.shape, affine), float(np.percentile(after, 99.7))
        reach_hz = float(np.nanmax(np.abs([*field_hz.ravel(), 1])))
        if preview.method == "segmented":
            bands = np.unique(levels_hz, return_inverse=True)[1].reshape(levels_hz.shape)
            title = f"{preview.levels} levels"
        else:  # A smooth basis has no masks, so contours show how fast the field changes.
            bands = levels_hz // _BAND_HZ
            terms = f"{preview.levels} terms, " if preview.levels else ""
            title = f"{terms}{_BAND_HZ} Hz bands"
        bands = np.where(np.isnan(levels_hz), np.nan, bands % len(_BANDS))
        self._layers[0].data = sheet.glyph(before, 0, white)
        self._layers[1].data = sheet.glyph(after, 0, white)
        self._layers[2].data = sheet.glyph(field_hz, -reach_hz, reach_hz)
        self._layers[3].data = sheet.glyph(bands, -0.5, len(_BANDS) - 0.5)
        mapped = preview.method != "none"
        self.panels[1].title.text = "Corrected" if mapped else "Not corrected"
        self.panels[2].title.text = f"Field map, ±{reach_hz:.0f} Hz" if mapped else "No field map"
        self.panels[3].title.text = title if mapped else "No levels"
