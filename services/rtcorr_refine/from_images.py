"""One slice's images from the live ones, with no raw data."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from rtcorr.fieldmaps.fieldmap import SliceField
from rtcorr.fieldmaps.object_masking import masking_change_hz
from rtcorr.fieldmaps.run_map import RunMap
from rtcorr.formats.recording import Recording
from rtcorr.pipeline import compatibility
from rtcorr.pipeline.setup import Setup
from rtcorr.recon.image_refinement import ImageRefinement
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.applied_field import AppliedField
from rtcorr.scan.echoes import INWARD
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Image
from rtcorr_refine.live_images import read_images
from rtcorr_refine.work import Part, SampleImage, Source


def refusal(cause: str) -> InputError:
    """Return the error for what only the raw data allow."""
    return InputError(f"{cause}; leave out --from-images")


def place_map(source: Source, part: Part, setup: Setup, warn: Warn) -> RunMap:
    """Return the stage's map on the run's slices."""
    run = setup.for_run(Recording(source.raw).protocol, warn)
    if run.moves_map:
        raise refusal("--realign registers the map to the run, which needs the raw data")
    if (run_map := run.maps) is None:
        raise InputError("--from-images needs a field map, and a method other than none")
    compatibility.refuse_conflicts(compatibility.of_settings(setup.settings) | {"--from-images"})
    run_map.place(part.affines)
    return run_map


def _refine(refinement: ImageRefinement, image: Image) -> Image:
    return replace(image, data=refinement(image.data), method=refinement.method, levels=refinement.levels)


def _masked_hz(field: SliceField, image: Image, old: AppliedField) -> Real:
    """Return the stage's map, masked by the live image if it needs that.

    If the live run had the same map, its masking is kept: another would move the pixels at the edge.
    """
    change_hz = masking_change_hz(field, lambda _: np.abs(image.data))
    same = np.isclose(old.field_hz, field.field_hz, rtol=1e-6, atol=1e-3)
    if np.any(change_hz) and not same.all() and same[np.equal(change_hz, 0)].mean() > 0.5:
        return old.field_hz.astype(np.float64)
    return field.field_hz + change_hz


def _jobs(
    source: Source, part: Part, setup: Setup, warn: Warn
) -> Iterator[tuple[Callable[[], Image], AppliedField | None]]:
    run_map, request = place_map(source, part, setup, warn), setup.settings.request
    known: dict[int, tuple[AppliedField, ImageRefinement]] = {}
    for image, old in read_images(source.raw, part.spans):
        source.give_way()
        if not image.data.any() or (image.problem and old is None):
            yield partial(replace, image), None
            continue
        if image.echo >= INWARD or (old is None and image.method != "none") or image.method == "iterative":
            raise refusal("blended or iterative images cannot be refined as images")
        if old is None:
            raise refusal("the live run had no field map, so its images lack their timing")
        if not np.iscomplexobj(image.data):
            raise refusal("the live images are a root-sum-of-squares, with no phase")
        if image.echo not in known or known[image.echo][0] is not old:
            field = run_map.on_slice(part.slice, image.affine)
            field_hz = _masked_hz(field, image, old) if field else np.zeros(image.data.shape)
            known[image.echo] = (old, ImageRefinement(old, field_hz, request))
        refinement = known[image.echo][1]
        yield partial(_refine, refinement, image), refinement.applied


def sample(source: Source, part: Part, setup: Setup) -> SampleImage | None:
    """Refine a slice's first image."""
    job, applied = next(_jobs(source, part, setup, lambda _: None))
    image = job()
    return SampleImage.of(image, applied) if applied else None


def correct(
    source: Source, part: Part, setup: Setup, skip: int, deliver: Callable[[Image], None], warn: Warn
) -> None:
    """Deliver a slice's images, but for the first `skip`."""
    for job, _ in islice(_jobs(source, part, setup, warn), skip, None):
        deliver(job())
