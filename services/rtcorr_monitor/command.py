"""``rtcorr monitor``."""

from typing import Annotated, Any

import typer

from rtcorr.cli.common import PUBLISH, with_options
from rtcorr.pipeline.config import validate
from rtcorr.runtime.priority import lower_priority
from rtcorr_monitor.options import MonitorOptions


@with_options(monitor=MonitorOptions, offers=lambda name: name != "source")
def monitor(
    monitor: dict[str, Any],
    source: Annotated[
        str | None, typer.Option("--from", help=f"The service's --publish.  [default: {PUBLISH}]")
    ] = None,
) -> None:
    """Show the live run in a browser: images, correction, latency, motion and signal."""
    options = validate(MonitorOptions, monitor | ({"source": source} if source else {}))
    lower_priority()  # It may share the service's machine.

    from rtcorr_monitor.server import run_server

    run_server(options)
