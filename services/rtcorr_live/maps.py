"""Which field map a run gets."""

import json
import logging
import os
import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from xxhash import xxh3_128_hexdigest

from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.fieldmaps.storage import pack_map, unpack_map
from rtcorr.formats.atomic import replacing, write_whole
from rtcorr.formats.sidecar import Sidecar
from rtcorr.pipeline.settings import CoilOptions, Settings
from rtcorr.pipeline.setup import Setup, maps_itself
from rtcorr.runtime.clock import now_s
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Run
from rtcorr.scan.protocol import LONGEST_PAUSE_S, Protocol, continues, same_examination
from rtcorr.scan.roles import Role
from rtcorr.workflows.inputs import load_map, load_without_map
from rtcorr.workflows.sequences import for_other_scan
from rtcorr_live.logs import log

_UNCORRECTED = "this run is not corrected, since"
_FILE = "file"
FAILED_PAIR = "this scan and the reversed one before it give no field map"


class Choice(NamedTuple):
    """What a run is corrected with."""

    setup: Setup
    warnings: list[str]
    lack: str | None = None
    """Why it has no map, though it needs one."""
    source: str | None = None
    """As `Run.map_source`, and `made_s` as `Run.map_s`."""
    made_s: float | None = None


@dataclass(slots=True, eq=False)
class _Current:
    fieldmap: FieldMap
    source: str
    made_s: float
    examination: Mapping[str, str]
    """Its own, or else that of the first run that used it."""
    warnings: list[str]


def ends_failed_pair(run: Run) -> bool:
    """Return whether a run is the second of a pair that gave no map, though its header named it no such.

    Its images are good, so it has no error, and its recording tells of this by the warning alone.
    """
    return any(text.startswith(FAILED_PAIR) for text in run.warnings)


def _digest(fieldmap: FieldMap) -> str:
    return xxh3_128_hexdigest(fieldmap.values_hz.tobytes())


class MapKeeper:
    """Holds the newer of the ``--fieldmap`` file and the last good mapping scan, which is kept in `store`.

    `earlier` are the runs from before the service started. They tell of mapping scans that gave no map.
    """

    def __init__(self, settings: Settings, store: Path, earlier: list[Run]) -> None:
        self._settings, self._store = settings, store
        self._warnings: list[str] = []
        self.plain = load_without_map(settings, self._warnings.append)
        self._lock = threading.Lock()
        self._stamp = self._file_stamp()
        self._owner = store.with_name("fieldmap-owner.json")
        self._current = self._load_file() if settings.fieldmap else None
        # The first scan of a pair ends well, and neither gives a map nor casts doubt on one.
        scans = [
            run
            for run in earlier
            if run.map_source == run.id
            or ends_failed_pair(run)
            or (run.role == Role.MAPPING and (run.error or run.state != "ended"))
        ]
        good = [run.id for run in scans if run.map_source == run.id]
        if store.exists() and (made_s := store.stat().st_mtime) > self._written_s():
            try:
                scanned = unpack_map(store)
                source = good[-1] if good else "scan"
                self._current = _Current(scanned, source, made_s, self._examination_of(scanned), [])
            except InputError as error:
                log("stored field map ignored", logging.WARNING, reason=str(error))
        later = [run for run in scans if not self._current or run.started_s > self._current.made_s]
        self._failed = bool(later and later[-1].id not in good)
        self._busy: set[str] = set()
        self.unsaved: _Current | None = None
        """A scanned map for which the disk had no room."""

    def choose(self, protocol: Protocol) -> Choice:
        """Return what a run that starts now is corrected with."""
        with self._lock:
            if lack := self._reload() or self._unfit(protocol):
                needed = self._settings.method != "none" and not self._settings.semi_auto
                needed = needed and not maps_itself(self._settings, protocol)
                return Choice(self.plain, [*self._warnings], f"{_UNCORRECTED} {lack}" if needed else None)
            current = self._current
            assert current
            warnings = [*self._warnings, *current.warnings]
            if (
                current.source != _FILE
                and same_examination(current.examination, protocol.examination) is None
            ):
                doubt = "the headers cannot confirm that the last mapping scan is from this examination"
                warnings.append(f"{doubt}; it is applied")
            if self._doubt:
                warnings.append(f"{self._doubt}, so this run has the map from before it")
            if protocol.examination and not current.examination:
                self._bind(current, protocol.examination)
        settings = self._settings
        if current.source != _FILE:
            # A map from this scanner's own data needs no sign or offset: those describe the file.
            settings = settings.model_copy(update={"fieldmap_sign": 1, "fieldmap_offset": 0.0})
        setup = replace(self.plain, fieldmap=current.fieldmap, settings=settings)
        return Choice(setup, warnings, None, current.source, current.made_s)

    def for_mapping(self, protocol: Protocol) -> Setup:
        """Return the setup of a mapping scan. It needs no map, nor the options of the runs that it serves."""
        settings, files = self._settings.for_mapping(*CoilOptions.model_fields, "scale"), self.plain.files
        if protocol.trajectory == "cartesian":
            settings = settings.model_copy(update={"trajectory": None})
        return Setup(settings, None, {option: files[option] for option in files if getattr(settings, option)})

    def outranks(self, protocol: Protocol, slices: int | None) -> bool:
        """Return whether a scan of one slice is a scout, since its examination has a map of more."""
        if slices != 1 or not (current := self._current) or current.fieldmap.known.shape[2] == 1:
            return False
        return continues(current.examination, protocol.examination, now_s() - current.made_s)

    def expect(self, run: str) -> None:
        """Have later runs told that a mapping scan is on, until `settle`."""
        self._busy.add(run)

    def settle(self, run: str, *, failed: bool) -> None:
        """Note that a scan is over, and whether it was a mapping scan that gave no map."""
        with self._lock:
            self._busy.discard(run)
            self._failed |= failed

    def adopt(self, run: str, scanned: FieldMap, warn: Warn) -> float:
        """Make a map that of the runs from now on, and return the time."""
        with self._lock:
            self._failed, self._stamp = False, self._file_stamp()
            self._current = self.unsaved = current = _Current(scanned, run, now_s(), scanned.examination, [])
        if cause := self.save():
            warn(f"the map is in use, but a restart would lose it ({cause}); free some space")
        return current.made_s

    def save(self) -> str | None:
        """Store the scanned map, unless that is done. Return why it could not be."""
        with self._lock:
            if (current := self.unsaved) and current is self._current:
                try:
                    with replacing(self._store) as draft:
                        draft.write_bytes(pack_map(current.fieldmap))
                        os.utime(draft, (current.made_s, current.made_s))
                except OSError as error:
                    with suppress(OSError):
                        self._store.unlink(missing_ok=True)  # The older map must not come back.
                    return error.strerror
            self.unsaved = None
        return None

    @property
    def _doubt(self) -> str | None:
        state = "is not finished" if self._busy else "gave no map" if self._failed else None
        return state and f"the latest mapping scan {state}"

    def _reload(self) -> str | None:
        """Read the file again if it has changed, and return any fault."""
        if (stamp := self._file_stamp()) != self._stamp:
            try:
                self._owner.unlink(missing_ok=True)
                self._current, self._stamp, self._failed = self._load_file(), stamp, False
                log("field map reloaded")
            except (InputError, OSError) as error:
                return f"the field map was replaced by one that fails: {error}"
        return None

    def _unfit(self, protocol: Protocol) -> str | None:
        """Return why there is no map for a run."""
        if (current := self._current) is None:
            return f"{self._doubt or 'there is no field map'}; send a mapping scan, or give --fieldmap"
        same, scanned = same_examination(current.examination, protocol.examination), current.source != _FILE
        if same is False or (same is None and scanned and now_s() - current.made_s > LONGEST_PAUSE_S):
            whose = "is" if same is False else "may be"
            return f"{self._doubt or f'the field map {whose} from another examination'}; send a new one"
        if scanned and current.fieldmap.known.shape[2] == 1 < (protocol.declared("slice") or 1):
            return "the last mapping scan has only one slice; send one that covers the run"
        return None

    def _bind(self, current: _Current, examination: Mapping[str, str]) -> None:
        """Tie a map to the first examination that uses it, also beyond a restart."""
        current.examination = examination
        facts = {"version": 1, "map": _digest(current.fieldmap), "examination": dict(examination)}
        with suppress(OSError):  # A full disk is reported by the run.
            write_whole(self._owner, json.dumps(facts))

    def _examination_of(self, fieldmap: FieldMap) -> Mapping[str, str]:
        with suppress(OSError, ValueError, LookupError, TypeError):
            facts = json.loads(self._owner.read_bytes())
            if not fieldmap.examination and facts["map"] == _digest(fieldmap):
                return dict(facts["examination"])
        return fieldmap.examination

    def _load_file(self) -> _Current:
        assert self._settings.fieldmap
        warnings: list[str] = []
        fieldmap = load_map(self._settings.fieldmap, for_other_scan(self._settings), warnings.append)
        return _Current(fieldmap, _FILE, self._written_s(), self._examination_of(fieldmap), warnings)

    def _written_s(self) -> float:
        return max((stamp[1] for stamp in self._file_stamp()), default=0)

    def _file_stamp(self) -> list[tuple[int, float, float, int]]:
        """Return what changes when the map's file, its sidecar, or the files in its folder are replaced."""
        if (path := self._settings.fieldmap) is None:
            return []
        try:
            files = sorted(path.iterdir()) if path.is_dir() else [path, Sidecar.path_of(path)]
            stats = [file.stat() for file in files if file.exists()]
            return [(s.st_ino, s.st_mtime, s.st_ctime, s.st_size) for s in stats]
        except OSError:
            return []
