"""``rtcorr serve``."""

import gc
import signal
import threading
from typing import Any

from rtcorr.cli.common import with_options
from rtcorr.pipeline.config import validate
from rtcorr_live.options import ServeOptions

_MAIN = {"config", "data", "mrd", "fieldmap", "multiband", "track_drift"}


@with_options(serve=ServeOptions, main=_MAIN)
def serve(serve: dict[str, Any], settings: dict[str, Any]) -> None:
    """Run the live service: record, correct and publish what scanners send, until it is told to stop."""
    from rtcorr.pipeline.settings import Settings

    options, checked = validate(ServeOptions, serve), validate(Settings, settings)
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())

    gc.disable()  # Loading makes no garbage, and collections would take a tenth of its time.
    from rtcorr_live.service import run_service

    gc.freeze()
    gc.enable()
    run_service(options, checked, stop)
