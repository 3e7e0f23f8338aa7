"""Finding the noise measurement that a scan names, among the runs that were recorded before it."""

from contextlib import suppress
from pathlib import Path

from rtcorr.formats.mrd_header import measurement_ids
from rtcorr.formats.recording import Recording
from rtcorr.runtime.errors import InputError
from rtcorr.scan.noise import noise_readouts
from rtcorr.scan.readout import Readout

# No examination has more scans.
_LATEST_RUNS = 200


def find_noise(runs: Path, measurement: str) -> list[Readout]:
    """Return the noise readouts of the latest run with this measurement ID; none if there is no such run."""
    for folder in sorted(runs.iterdir(), reverse=True)[:_LATEST_RUNS]:
        with suppress(InputError, OSError):
            run = Recording(folder)
            if measurement in run.xml and measurement_ids(run.xml)[0] == measurement:
                return noise_readouts(run.blocks())
    return []
