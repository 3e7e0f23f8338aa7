"""Running a whole scan, or its first volume, through the pipeline."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.raw import Scan
from rtcorr.pipeline.pipeline import Pipeline, Setup
from rtcorr.pipeline.raw_maps import first_repetition
from rtcorr.runtime.errors import InputError
from rtcorr.scan.assembly import Assembler
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Image
from rtcorr.scan.protocol import Protocol, same_examination
from rtcorr.scan.readout import Readout


def check_examination(setup: Setup, protocol: Protocol, warn: Warn) -> None:
    """Warn if the map that the user named is from another examination."""
    if setup.fieldmap and same_examination(setup.fieldmap.examination, protocol.examination) is False:
        warn("the field map is from another examination than this run; it is applied as asked, but check it")


def correct_blocks(
    blocks: Iterable[list[Readout]],
    protocol: Protocol,
    setup: Setup,
    deliver: Callable[[Image], None],
    warn: Warn,
) -> Pipeline:
    """Correct readouts, hand each slice to `deliver` in order, and return the finished pipeline."""
    check_examination(setup, protocol, warn)
    with ThreadPoolExecutor(setup.threads, "rtcorr-frames") as pool:
        pipeline = Pipeline(protocol, setup, pool, deliver, warn)
        for block in blocks:
            pipeline.add(block)
        pipeline.finish()
    return pipeline


def first_frames(scan: Scan) -> list[Frame]:
    """Return the frames of the first repetition."""
    if not (frames := first_repetition(scan, Assembler(parse_header(scan.xml)))):
        raise InputError("the scan holds no image readouts; check the file, and its readouts' flags")
    return frames


def correct_frames(
    frames: list[Frame], protocol: Protocol, setup: Setup, warn: Warn
) -> tuple[list[Image], Pipeline]:
    """Return the images of a few frames, and the finished pipeline."""
    images: list[Image] = []
    blocks = ([*frame.navigators, *frame.readouts.values()] for frame in frames)
    return images, correct_blocks(blocks, protocol, setup, images.append, warn)
