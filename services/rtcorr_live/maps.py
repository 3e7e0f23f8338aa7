"""Which field map a run gets."""

import json
import logging
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from xxhash import xxh3_128_hexdigest

from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.fieldmaps.storage import pack_map, unpack_map
from rtcorr.formats.atomic import replacing
from rtcorr.formats.recording import Recording
from rtcorr.formats.sidecar import Sidecar
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn
from rtcorr.scan.protocol import Protocol, same_examination
from rtcorr.workflows.inputs import load_map, load_without_map
from rtcorr.workflows.mapping import map_from_raw
from rtcorr_live.logs import log

# If the headers cannot tell whether a scanned map is of this subject, it is trusted for this long.
_TRUSTED_S = 2 * 3600
_LONGEST_DELAY_S = 0.01
_UNCORRECTED = "this run is not corrected, since"


@dataclass(slots=True, eq=False)
class _Current:
    fieldmap: FieldMap
    scanned_s: float | None
    """When it came over the stream; None for the file."""
    examination: Mapping[str, str]
    """Its own, or else that of the first run that used it."""
    warnings: list[str]


def _digest(fieldmap: FieldMap) -> str:
    return xxh3_128_hexdigest(fieldmap.values_hz.tobytes())


def is_mapping_scan(protocol: Protocol) -> bool:
    """Return whether one repetition of this protocol's echoes makes a field map."""
    times_s = protocol.echo_times_s
    return not protocol.epi and (len(times_s) < 2 or times_s[1] - times_s[0] <= _LONGEST_DELAY_S)


class MapKeeper:
    """Holds the newer of the ``--fieldmap`` file and the last mapping scan, which is kept in `store`."""

    def __init__(self, settings: Settings, store: Path) -> None:
        self._settings, self._store = settings, store
        self._warnings: list[str] = []
        self._plain = load_without_map(settings, self._warnings.append)
        self._lock = threading.Lock()
        self.threads = self._plain.threads
        self._stamp = self._file_stamp()
        self._owner = store.with_name("fieldmap-owner.json")
        self._doubt: str | None = None
        self._current = self._load_file() if settings.fieldmap else None
        if store.exists() and store.stat().st_mtime > max((stamp[1] for stamp in self._stamp), default=0):
            try:
                scanned = unpack_map(store)
                self._current = _Current(scanned, store.stat().st_mtime, self._examination_of(scanned), [])
            except InputError as error:
                log("stored field map ignored", logging.WARNING, reason=str(error))

    def setup_for(self, protocol: Protocol, warn: Warn) -> Setup:
        """Return the setup of a run that starts now."""
        plain = self._plain
        for text in self._warnings:
            warn(text)
        with self._lock:
            if (stamp := self._file_stamp()) != self._stamp:
                try:
                    self._owner.unlink(missing_ok=True)
                    self._current, self._stamp, self._doubt = self._load_file(), stamp, None
                    log("field map reloaded")
                except (InputError, OSError) as error:
                    warn(f"{_UNCORRECTED} the field map was replaced by one that fails: {error}")
                    return plain
            if (current := self._current) is None:
                return plain
            same = same_examination(current.examination, protocol.examination)
            stale = same is None and current.scanned_s and time.time() - current.scanned_s > _TRUSTED_S
            if same is False or stale:
                whose = "may be" if stale else "is"
                warn(f"{_UNCORRECTED} the field map {whose} from another examination; send a new one")
                return plain
            if same is None and current.scanned_s:
                doubt = "the headers cannot confirm that the last mapping scan is from this examination"
                warn(f"{doubt}; it is applied")
            if self._doubt:
                warn(f"the latest mapping scan {self._doubt}, so this run has the map from before it")
            if protocol.examination and not current.examination:
                self._bind(current, protocol.examination)
        for text in current.warnings:
            warn(text)
        settings = self._settings
        if current.scanned_s:
            # A map from this scanner's own raw data needs no sign or offset: those describe the file.
            settings = settings.model_copy(update={"fieldmap_sign": 1, "fieldmap_offset": 0.0})
        return replace(plain, fieldmap=current.fieldmap, settings=settings)

    def learn(self, folder: Path, warn: Warn) -> None:
        """Make a recorded mapping scan the map for the runs after it."""
        self._doubt = "is still being worked on"
        trajectory = self._plain.files.get("trajectory")
        try:
            scanned = map_from_raw(Recording(folder), self._settings, trajectory, warn)
        except BaseException:
            self.note_failure()
            raise
        with self._lock:
            self._doubt = None
            self._current = _Current(scanned, time.time(), scanned.examination, [])
            self._stamp = self._file_stamp()
        with replacing(self._store) as draft:
            draft.write_bytes(pack_map(scanned))

    def note_failure(self) -> None:
        """Have later runs told that a mapping scan gave no map."""
        self._doubt = "gave no map"

    def _bind(self, current: _Current, examination: Mapping[str, str]) -> None:
        """Tie a map to the first examination that uses it, also beyond a restart."""
        current.examination = examination
        facts = {"version": 1, "map": _digest(current.fieldmap), "examination": dict(examination)}
        with suppress(OSError), replacing(self._owner) as draft:  # A full disk is reported by the run.
            draft.write_text(json.dumps(facts))

    def _examination_of(self, fieldmap: FieldMap) -> Mapping[str, str]:
        with suppress(OSError, ValueError, LookupError, TypeError):
            facts = json.loads(self._owner.read_bytes())
            if not fieldmap.examination and facts["map"] == _digest(fieldmap):
                return dict(facts["examination"])
        return fieldmap.examination

    def _load_file(self) -> _Current:
        assert self._settings.fieldmap
        warnings: list[str] = []
        fieldmap = load_map(self._settings.fieldmap, self._settings, warnings.append)
        return _Current(fieldmap, None, self._examination_of(fieldmap), warnings)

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
