"""A field map as one run sees it: signed, offset, and laid on the run's slices."""

import threading
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine

from rtcorr.analysis.registration import register
from rtcorr.fieldmaps.fieldmap import FieldMap, SliceField
from rtcorr.runtime.arrays import Bool, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Stack, Warn, stack
from rtcorr.scan.image import Image
from rtcorr.scan.protocol import Protocol

# Centre frequencies further apart than this were not both measured: one is the magnet's nominal value.
_MOST_DRIFT_HZ = 1000.0
# Warm shim irons move the field by about one part per million within an examination.
_USUAL_DRIFT = 2e-6
_FURTHEST_MM = 15.0
# A scanner that shims one volume again lands within this share of the settings' size.
_SAME_SHIM = 0.01
_SAME_TABLE_MM = 1.0
# A registration across contrasts is not sure of a smaller move.
_STILL_MM = 0.5
# One voxel in so many is enough for the mean of a move.
_SPARSER = 13


class RunMap:
    """Each slice's field: ``sign · map + offset + (the map's centre frequency − the run's)``.

    The last term is left out if the shim has changed, since the scanner then sets a frequency to suit it.

    Warnings number a slice as the NIfTI does, so they wait until all slices are known.
    """

    def __init__(
        self, fieldmap: FieldMap, protocol: Protocol, sign: int, offset_hz: float, warn: Warn
    ) -> None:
        self._map, self._sign, self._offset_hz, self._warn = fieldmap, sign, offset_hz, warn
        self._matrix = protocol.recon.matrix
        self._fields: dict[int, tuple[Real, SliceField | None]] = {}
        self._stack: Stack | None = None
        self._covered: dict[int, bool] = {}
        self._declared = protocol.declared("slice") or 0
        self._first_repetition: int | None = None
        self._order: list[int] = []
        self._waiting: list[tuple[int, str]] = []
        self._lock = threading.Lock()
        self.drift_hz = 0.0
        _check_table(fieldmap.table_mm, protocol.table_mm, warn)
        if shims_differ(fieldmap.shim, protocol.shim):
            warn(
                "the shim differs between the field map and the run, so the map may not fit, and no "
                "allowance is made for their centre frequencies; scan the map again with the run's shim"
            )
        elif fieldmap.frequency_hz and protocol.frequency_hz:
            if_real = "if it is real, give it with --fieldmap-offset"
            undo = f"undo that with --fieldmap-offset {protocol.frequency_hz - fieldmap.frequency_hz:.0f}"
            self.drift_hz = drift_hz(
                fieldmap.frequency_hz, protocol.frequency_hz, "map and run", warn, if_real, undo
            )
        if fieldmap.affine is None and fieldmap.known.shape[:2] != self._matrix:
            raise self._wrong_shape("slices")

    @property
    def lacks_affine(self) -> bool:
        """Whether it is a bare array, which takes the run's own grid."""
        return self._map.affine is None

    @property
    def needs_all_slices(self) -> bool:
        """Whether it is a bare array of several slices, which can be placed only once all are known."""
        return self._map.affine is None and self._map.known.shape[2] > 1

    def place(self, affines: Mapping[int, Real]) -> None:
        """Tell it of all slices."""
        if self._map.affine is None:
            if len(affines) != self._map.known.shape[2]:
                raise self._wrong_shape(len(affines))
            self._stack = self._stack or stack(affines, self._warn)
        self._number(affines)

    @property
    def affine(self) -> Real | None:
        """The map's, with any registration."""
        return self._map.affine

    def register(self, volume: Image) -> bool:
        """Move the map to where the head is in a corrected volume, and return whether it has moved."""
        fieldmap = self._map
        assert fieldmap.magnitude is not None
        assert fieldmap.affine is not None
        move = None
        if volume.complete:
            move = register(np.abs(volume.data), volume.affine, fieldmap.magnitude, fieldmap.affine)
        if move is None:
            self._warn(
                "the field map could not be registered to the first volume, and stays where it was "
                "scanned; if the head has moved since, scan a new map"
            )
            return False
        head_mm = apply_affine(fieldmap.affine, np.argwhere(fieldmap.known)[::_SPARSER])
        if np.linalg.norm(apply_affine(move, head_mm) - head_mm, axis=1).mean() < _STILL_MM:
            return False
        self._map, self._fields = replace(fieldmap, affine=move @ fieldmap.affine), {}
        return True

    def on_slice(self, counter: int, affine: Real, repetition: int | None = None) -> SliceField | None:
        """Return the field on a slice at a repetition, or None if the map is far from it.

        It is the same object for as long as it is unchanged, which is until any `register`. A new one
        makes the pipeline build the slice's plan again from its recipe.
        """
        known = self._fields.get(counter)
        if known is None or not (known[0] is affine or np.array_equal(known[0], affine)):
            known = self._fields[counter] = (affine, self._resample(counter, affine))
        if repetition is not None and not self._order:
            if self._first_repetition is None:
                self._first_repetition = repetition
            # A slice that the first volume has lost may come with the second.
            if repetition > self._first_repetition + (len(self._fields) < self._declared):
                self._number_seen()
        return known[1]

    def _number_seen(self) -> None:
        self._number({counter: affine for counter, (affine, _) in list(self._fields.items())})

    def _number(self, affines: Mapping[int, Real]) -> None:
        with self._lock:
            self._order = stack(affines, lambda _: None).slices
        self._release()

    def _warn_of(self, counter: int, text: str) -> None:
        """Warn with a slice's number in place of ``{}``."""
        with self._lock:
            self._waiting.append((counter, text))
        self._release()

    def _release(self) -> None:
        with self._lock:
            due = [(self._order.index(n), text) for n, text in self._waiting if n in self._order]
            self._waiting = [entry for entry in self._waiting if entry[0] not in self._order]
        for index, text in sorted(due):
            self._warn(text.format(index))

    def _resample(self, counter: int, affine: Real) -> SliceField | None:
        if self._stack:
            layer = (..., self._stack.slices.index(counter))
            values_hz, known = self._map.values_hz[layer], self._map.known[layer]
            field = SliceField(values_hz, known, np.zeros(self._matrix), self._map.masked)
        else:
            field = self._map.on_slice(affine, self._matrix)
        self._covered[counter] = bool(field.beyond_mm.min() < 0.01)
        if field.beyond_mm.min() > _FURTHEST_MM:
            self._warn_of(counter, "the field map does not cover slice {}, which is left uncorrected")
            return None
        offset_hz = self._offset_hz + self.drift_hz
        return replace(field, field_hz=self._sign * field.field_hz.astype(np.float64) + offset_hz)

    def gradient_hz_per_m(self, counter: int, affine: Real) -> Real:
        """Return the field's slope along a slice's normal, shape (x, y)."""
        if self._map.known.shape[2] < 2:
            raise InputError(
                "the gradient across the slice needs a field map of two or more slices; give one, or leave "
                "out --through-plane"
            )
        if self._stack is None:
            return self._sign * self._map.gradient_on_slice(affine, self._matrix)
        step_m = 1e-3 * np.linalg.norm(self._stack.affine[:3, 2])
        slopes = np.gradient(self._map.values_hz, step_m, axis=2)
        return np.asarray(self._sign * slopes[..., self._stack.slices.index(counter)])

    def check_object(self, counter: int, field: SliceField, inside: Bool) -> None:
        """Warn if the map leaves out much of the object on a slice."""
        if not self._covered[counter]:
            self._warn_of(counter, "the field map does not cover slice {}, which takes its nearest values")
        elif (covered := np.mean(field.beyond_mm[inside] < 0.01)) < 0.9:
            self._warn_of(
                counter,
                f"the field map covers only {covered:.0%} of slice {{}}; the rest takes its nearest values",
            )

    def check_overlap(self) -> None:
        """At the run's end, give the warnings that still wait, and refuse a map that missed every slice."""
        if self._waiting:
            self._number_seen()
        if self._covered and not any(self._covered.values()):
            raise InputError(
                "the field map does not cover any slice of the run; check that it is from this examination, "
                "and that its affine is in scanner coordinates"
            )

    def _wrong_shape(self, slices: int | str) -> InputError:
        return InputError(
            f"the field map has shape {list(self._map.known.shape)}, but the run's is "
            f"[{self._matrix[0]}, {self._matrix[1]}, {slices}]; a map on another grid must be NIfTI, "
            "with an affine"
        )


def shims_differ(of_map: tuple[float, ...] | None, of_run: tuple[float, ...] | None) -> bool:
    """Compare the orders that both give."""
    if not (of_map and of_run):
        return False
    first, second = np.transpose(list(zip(of_map, of_run, strict=False)))
    return bool(np.linalg.norm(first - second) > _SAME_SHIM * np.linalg.norm(first))


def drift_hz(
    first_hz: float, second_hz: float, scans: str, warn: Warn, if_real: str, if_nominal: str
) -> float:
    """Return how much stronger one field seems from the second of two centre frequencies than from the first.

    A step that is much for drift gets a warning that ends in the remedy `if_nominal`. One that is too large
    counts as 0, and its warning ends in `if_real`.
    """
    step_hz = float(first_hz - second_hz)
    apart = f"the centre frequencies of {scans} are {step_hz:.0f} Hz apart"
    if abs(step_hz) > _MOST_DRIFT_HZ:
        warn(f"{apart}, too far to be drift, so no allowance is made; {if_real}")
        return 0.0
    if abs(step_hz) > _USUAL_DRIFT * second_hz:
        warn(
            f"{apart}, which is much for drift, but is allowed for; if either header holds a nominal "
            f"frequency, {if_nominal}"
        )
    return step_hz


def _check_table(map_mm: tuple[float, ...] | None, run_mm: tuple[float, ...] | None, warn: Warn) -> None:
    """Warn if the table may part a map's positions, which count from the patient, from the readouts'.

    Sidecars and headers name their axes differently, so only a table at zero in both is known to be harmless.
    """
    if map_mm is None or run_mm is None:
        return
    map_distance_mm, run_distance_mm = np.linalg.norm(map_mm), np.linalg.norm(run_mm)
    if max(map_distance_mm, run_distance_mm) > _SAME_TABLE_MM:
        warn(
            f"the table is {run_distance_mm:.0f} mm from zero for the run and {map_distance_mm:.0f} mm "
            "for the field map; readouts count from isocentre and a NIfTI from the patient, so the map may "
            "be out of place. Give a raw mapping scan made at the run's table position, or move the map's "
            "affine and remove TablePosition from its sidecar"
        )
