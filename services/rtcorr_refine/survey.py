"""A run's first task: index it, load its maps, and name each stage by all that it depends on."""

import hashlib
import json
from dataclasses import replace
from typing import Any

import numpy as np

import rtcorr
from rtcorr.formats.atomic import replacing, write_whole
from rtcorr.formats.index import index_scan
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.mrd_stream import write_stream
from rtcorr.formats.pulseq.scan import SequencedScan
from rtcorr.formats.raw import Scan, open_raw
from rtcorr.formats.recording import FIELDMAP, Recording
from rtcorr.formats.refined import file_digest
from rtcorr.pipeline.config import Given
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.pipeline.volume_chain import readout_s
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn, stack
from rtcorr.scan.readout import NO_IMAGES
from rtcorr.trajectories.of_images import is_epi_image
from rtcorr.workflows.correct import check_examination
from rtcorr.workflows.inputs import FILES, live_settings, load_setup, pack_setup
from rtcorr.workflows.scans import ImageScan, open_scan
from rtcorr_refine import from_images, from_raw
from rtcorr_refine.ladder import keeping_jacobian
from rtcorr_refine.live_images import index_images
from rtcorr_refine.work import Part, RefinementStage, Source, Survey

# These say how closely the direct sum is approached. The other settings say which sum that is.
_BASIS_SETTINGS = {"method", "levels", "level_spacing", "tolerance", "precorrection", "basis"}
_EFFORT = _BASIS_SETTINGS | {"coil_shortcuts", "threads", "memory_gb"}
_MAP_SETTINGS = {"fieldmap", "fieldmap_sign", "fieldmap_offset", "fieldmap_smoothing"}


def survey(source: Source, ladder: list[Given]) -> Survey:
    """Return what the coordinator must know of a run. Input that cannot be used is refused here."""
    warnings, copy = list[str](), source.folder / "images.mrd"
    copy.unlink(missing_ok=True)
    if isinstance(made := open_scan(source.raw, warnings.append, ladder[0]), ImageScan | SequencedScan):
        with replacing(copy) as draft:
            write_stream(draft, made.xml, made.blocks())
    scan = open_raw(source.readouts)
    protocol, (fingerprint, identity) = parse_header(scan.xml), _identify(source, scan)
    if protocol.images and source.from_images:
        raise InputError("this run is of images, so they are refined as they came; leave out --from-images")
    loaded: dict[str, Setup] = {}
    setups = []
    for options in ladder:
        aim = options.select(lambda key: key not in _EFFORT)
        if (name := repr([sorted(aim.items()), sorted(aim.configured)])) not in loaded:
            loaded[name] = load_setup(aim, scan, warnings.append)
            check_examination(loaded[name], protocol, warnings.append)
        effort = {key: value for key, value in options.items() if key in _EFFORT}
        setups.append(replace(loaded[name], settings=loaded[name].settings.model_copy(update=effort)))
    if not all(setup.fieldmap or setup.corrects or setup.settings.realigns for setup in setups):
        raise InputError("there is no field map to refine with; give --fieldmap")
    if not source.from_images:  # Those keep what they have.
        recorded = live_settings(scan) if isinstance(scan, Recording) else None
        kept = keeping_jacobian([setup.settings for setup in setups], recorded)
        setups = [replace(setup, settings=settings) for setup, settings in zip(setups, kept, strict=True)]
    stages = [_stage(source, identity, setup) for setup in setups]

    live = None
    if isinstance(scan, Recording):
        if not scan.ending:
            warnings.append("the run has not ended, so only what is recorded so far is refined")
        else:
            images = index_images(source.raw)
            if images.images == scan.ending.get("slices") and not scan.ending["error"]:
                live = _stage(source, identity, load_setup({}, scan, lambda _: None), live=True)
        # Only the service could know whose map it had, and why the run ended.
        if any(setup.settings.fieldmap == scan.folder / FIELDMAP for setup in setups):
            warnings += scan.description["warnings"]
        if scan.ending and scan.ending["error"]:
            warnings.append(f"the live run ended with an error: {scan.ending['error']}")
    if source.from_images:
        if live is None:
            raise InputError(
                "--from-images needs a finished recording with all its live images; leave it out"
            )
        for stage in stages:
            _check_map_alone_differs(stage.settings, live.settings)
        affines, duration_s = images.affines, 0.0
        parts = {n: Part(identity, n, (0, 0), spans, affines) for n, spans in images.slices.items()}
        run_map = from_images.place_map(source, next(iter(parts.values())), setups[0], warnings.append)
        for counter, affine in affines.items():
            run_map.on_slice(counter, affine)
        run_map.check_overlap()
    else:
        parts, duration_s = _raw_parts(source, scan, identity, list(loaded.values()), warnings.append)
        affines = next(iter(parts.values())).affines
    order = stack(affines, warnings.append).slices
    ordered = [parts.pop(counter) for counter in order if counter in parts] + list(parts.values())
    partial = isinstance(scan, Recording) and not scan.ending
    splined = protocol.images and all(is_epi_image(protocol, setup.settings) for setup in setups)
    return Survey(fingerprint, protocol, ordered, duration_s, stages, live, warnings, partial, splined)


def _raw_parts(
    source: Source, scan: Scan, identity: str, setups: list[Setup], warn: Warn
) -> tuple[dict[int, Part], float]:
    index = index_scan(scan)
    for setup in setups:
        results = from_raw.opening_results(source, identity, index.opening, setup, warn)
    if not results:
        raise InputError(NO_IMAGES)
    affines = {result.image.slice or 0: result.image.affine for result in reversed(results)}
    # Unflagged single-band scans have counters of their own, which no multiband frame has.
    own = {result.work.frame.key.slice for result in results}
    slices = {n: spans for n, spans in index.slices.items() if n in own or spans.size}
    parts = {n: Part(identity, n, index.opening, spans, affines) for n, spans in slices.items()}
    return parts, readout_s(results[0])


def _check_map_alone_differs(stage: Settings, live: Settings) -> None:
    for key in Settings.model_fields.keys() - _EFFORT - _MAP_SETTINGS - {"jacobian", "realign", "realign_to"}:
        if getattr(stage, key) != getattr(live, key):
            raise from_images.refusal(f"--{key.replace('_', '-')} cannot be changed without the raw data")


def _digest(*values: Any) -> str:
    digest = hashlib.sha256()
    for value in values:
        if isinstance(value, np.ndarray):
            digest.update(repr((value.shape, value.dtype.str)).encode() + value.tobytes())
        else:
            digest.update(json.dumps(value, sort_keys=True).encode())
    return digest.hexdigest()


def _identify(source: Source, scan: Scan) -> tuple[str, str]:
    """Return a digest of which scan it is, and one that changes with its data, without reading all that."""
    if isinstance(scan, Recording):
        fingerprint = _digest(scan.xml, scan.description["started_s"])[:24]
        return fingerprint, _digest(fingerprint, scan.extent())
    fingerprint = _digest(scan.xml, *(readout.data for readout in next(iter(scan.blocks()), [])[:1]))[:24]
    if source.readouts != source.raw:  # The copy is new at each start.
        return fingerprint, file_digest(source.readouts)
    return fingerprint, _digest(fingerprint, source.raw.stat().st_size, source.raw.stat().st_mtime_ns)


def _stage(source: Source, identity: str, setup: Setup, *, live: bool = False) -> RefinementStage:
    values, files = pack_setup(setup)
    del values["threads"]
    map_digest = None
    if fieldmap := setup.fieldmap:
        map_digest = _digest(fieldmap.values_hz, fieldmap.known, fieldmap.affine, fieldmap.frequency_hz)
    coils = fieldmap.coils.values if fieldmap and fieldmap.coils else None
    shim = [fieldmap.shim] if fieldmap and fieldmap.shim else []
    arrays = (a for one in setup.files.values() for a in (one.values() if isinstance(one, dict) else [one]))
    inputs = _digest(map_digest, coils, *shim, list(setup.files), *arrays)
    sum_settings = {key: value for key, value in values.items() if key not in _EFFORT}
    if sum_settings["jacobian"] == "full":  # Their grades tell whether the two differ.
        sum_settings["jacobian"] = "auto"
    aim = _digest(rtcorr.__version__, identity, inputs, setup.corrects, source.keep_phase, sum_settings)
    origin = "live images" if live else "refined live images" if source.from_images else "raw data"
    copies = {}
    for key in FILES:
        if name := values.pop(key):
            copies[key] = source.folder / f"{inputs[:16]}-{name}"
            write_whole(copies[key], files[name])
    provenance = {"Origin": origin, "FieldMapSHA256": map_digest, "Settings": values}
    settings = setup.settings.model_copy(update=copies)
    return RefinementStage(settings, _digest(aim, values, origin)[:24], aim[:24], provenance)
