"""``rtcorr monitor``."""

from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import Field

from rtcorr.cli.common import PUBLISH, with_options
from rtcorr.pipeline.settings import Number, Options, validate
from rtcorr.runtime.priority import lower_priority


class MonitorOptions(Options):
    """Whom the dashboard watches, and who may see it. In a config file they are ``[monitor]``."""

    source: str = PUBLISH
    """The flag is ``--from``."""
    key: Path | None = Field(None, description="A client's file from `rtcorr keys`.")
    http: str = Field("127.0.0.1:9014", description="Where the dashboard is.")
    insecure: bool = Field(False, description="Let --http be open beyond loopback.")
    origins: str | None = Field(
        None, description="Other HOST:PORT names, between commas, by which browsers reach the dashboard."
    )
    events: Path | None = Field(None, description="A BIDS events.tsv of the task, to show its activation.")
    motion_limit_mm: Number = Field(0.5, gt=0, description="The framewise displacement at which to warn.")


@with_options(monitor=MonitorOptions, leave_out={"source"})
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
