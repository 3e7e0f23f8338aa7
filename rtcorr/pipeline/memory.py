"""Refusing a scan whose plans would not fit in memory, before any is made."""

from rtcorr.runtime.errors import InputError
from rtcorr.scan.protocol import Protocol

# What a slice's plan keeps for each pixel: for each coil, and for the basis, the map and the masks.
_COIL_BYTES, _PIXEL_BYTES = 8, 200


def check_memory(protocol: Protocol, coils: int, planes: int, budget_gb: float) -> None:
    """Refuse if the plans of so many slices and echoes would pass the budget."""
    columns, rows = protocol.recon.matrix
    # Unfolding keeps a second set of coils, and for lines a matrix for each column.
    unfolding = (protocol.acceleration > 1) * (_COIL_BYTES * coils + 20 * min(rows, 256))
    need_gb = planes * columns * rows * (_COIL_BYTES * coils + _PIXEL_BYTES + unfolding) / 1e9
    if need_gb > budget_gb:
        raise InputError(
            f"{planes} slices and echoes of {columns} × {rows} with {coils} coils would take about "
            f"{need_gb:.3g} GB, over the budget of {budget_gb:g} GB; check the header's sizes, or raise "
            "--memory-gb"
        )


def declared_planes(protocol: Protocol) -> int:
    """Return slices × echoes, as the header declares."""
    return (protocol.declared("slice") or 1) * (protocol.declared("contrast") or 1)
