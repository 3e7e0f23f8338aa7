"""Bokeh's figures, in the dashboard's style."""

from collections.abc import Sequence
from typing import Any

from bokeh.models import ColumnDataSource, DataRange1d, Legend, LinearColorMapper
from bokeh.plotting import figure

BLUE, ORANGE, GREEN, RED, VIOLET, YELLOW = "#5cb3ff", "#ffab40", "#4cd98a", "#ff6b6b", "#c9a0ff", "#f4e76e"
CLEAR = "rgba(0, 0, 0, 0)"

_PANEL, _GRID, _TEXT = "#151a21", "#2a323d", "#d5dce6"


def _figure(name: str, title: str, **options: Any) -> Any:
    plot: Any = figure(
        name=name, title=title, sizing_mode="stretch_both", toolbar_location=None, tools="", **options
    )
    plot.update(background_fill_color=_PANEL, border_fill_color=_PANEL, outline_line_color=None)
    plot.title.update(text_color=_TEXT, text_font_size="0.95rem", standoff=0, padding=(7, 2, 3, 2))
    return plot


def picture(name: str, title: str) -> Any:
    """Return a figure for images, in which a millimetre is as wide as it is high."""
    ranges = {axis: DataRange1d(range_padding=0) for axis in ("x_range", "y_range")}
    plot = _figure(name, title, match_aspect=True, min_border=4, **ranges)
    plot.axis.visible = plot.grid.visible = False
    return plot


def layer(plot: Any, palette: Sequence[str]) -> tuple[ColumnDataSource, LinearColorMapper]:
    """Add an image of `rtcorr_monitor.display.to_bytes` to a picture."""
    source = ColumnDataSource(no_image())
    colours = LinearColorMapper(palette=palette, low=1, high=255, low_color=CLEAR)
    plot.image("image", x=0, y="y", dw="dw", dh="dh", source=source, color_mapper=colours)
    return source, colours


def no_image() -> dict[str, Any]:
    """Return the columns of an empty layer."""
    return {"image": [], "y": [], "dw": [], "dh": []}


def chart(
    name: str, title: str, source: ColumnDataSource, lines: Sequence[tuple[str, str, str]], **options: Any
) -> Any:
    """Return time courses against the volume's number. Each line is a column, its label and its colour."""
    plot = _figure(name, title, **options)
    plot.update(min_border_left=48, min_border_top=2, min_border_bottom=8, min_border_right=14)
    drawn = [(label, [plot.line("volume", y, source=source, color=c, line_width=2)]) for y, label, c in lines]
    plot.grid.grid_line_color = _GRID
    plot.xgrid.visible = False
    for axis in plot.axis:
        axis.update(major_label_text_color=_TEXT, major_label_text_font_size="0.75rem")
        axis.update(axis_line_color=None, major_tick_line_color=None, minor_tick_line_color=None)
        axis.major_label_standoff = 0
    plot.xaxis.ticker.min_interval = 1
    plot.yaxis.ticker.desired_num_ticks = 3
    if len(lines) > 1:
        legend = Legend(items=drawn, orientation="horizontal", location="top_left")
        legend.update(padding=0, margin=1, spacing=8)
        legend.update(label_text_color=_TEXT, label_text_font_size="0.75rem", label_height=10, label_width=5)
        legend.update(background_fill_color=_PANEL, border_line_color=None, glyph_height=10, glyph_width=12)
        plot.add_layout(legend)
    return plot
