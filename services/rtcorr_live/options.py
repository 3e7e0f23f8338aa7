"""The options of the service itself. In a config file they are ``[serve]``."""

import ipaddress
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator

from rtcorr.cli.common import INGEST, PUBLISH
from rtcorr.runtime.options import Number, Options


class ServeOptions(Options):
    """Where the service listens, whom it admits, and what it does under strain."""

    TOPIC = "The service"

    ingest: str = Field(INGEST, description="Where senders connect.")
    publish: str = Field(PUBLISH, description="Where subscribers connect.")
    mrd: str = Field("127.0.0.1:9002", description="Where clients of MRD's TCP protocol connect.")
    http: str = Field("127.0.0.1:9012", description="Where /metrics, /healthz and /readyz are.")
    data: Path = Field(Path("rtcorr-data"), description="The folder in whose runs/ everything is recorded.")
    keys: Path | None = Field(
        None, description="A folder from `rtcorr keys`: ZeroMQ clients then need a key."
    )
    allow: str | None = Field(
        None, description="The addresses or networks, between commas, that may use --mrd and --http."
    )
    insecure: bool = Field(False, description="Listen beyond loopback without --keys or --allow.")
    require_map: bool = Field(False, description="Publish no functional run that has no field map.")
    record_others: bool = Field(True, description="Record the readouts of scouts and anatomical scans too.")
    overload: Literal["late", "skip"] = Field(
        "late",
        description="When correction falls a volume behind: late (every frame), or skip to the newest.",
    )
    frame_timeout_s: Number | None = Field(
        None, gt=0, description="When to flag a frame whose readouts stop. By default 2 TR, and at least 2 s."
    )
    mrd_type: Literal["float", "int16"] = Field(
        "float", description="The pixels of MRD images: float or int16."
    )
    mrd_scale: Number | None = Field(
        None,
        gt=0,
        description="Counts per unit for int16. By default the first volume reaches half the range.",
    )

    @field_validator("allow", mode="before")
    @classmethod
    def _networks(cls, given: Any) -> str | None:
        if given is None:
            return None
        try:
            names = given if isinstance(given, list) else str(given).split(",")
            return ",".join(str(ipaddress.ip_network(str(name).strip(), strict=False)) for name in names)
        except ValueError:
            raise ValueError(
                "must list numeric addresses or networks, such as 192.168.2.1,10.0.0.0/24"
            ) from None
