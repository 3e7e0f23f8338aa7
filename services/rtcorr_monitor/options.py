"""The options of the dashboard."""

from pathlib import Path

from pydantic import Field

from rtcorr.cli.common import PUBLISH
from rtcorr.runtime.options import Number, Options


class MonitorOptions(Options):
    """Whom the dashboard watches, and who may see it. In a config file they are ``[monitor]``."""

    TOPIC = "The dashboard"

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
