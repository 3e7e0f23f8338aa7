"""The options of refinement itself. In a config file they are ``[refine]``."""

from typing import Any

from pydantic import Field, field_validator

from rtcorr.runtime.options import Count, Number, Options


class RefineOptions(Options):
    """The ladder, and who does the work."""

    TOPIC = "Refinement"

    levels: str | None = Field(None, description="One stage for each of these level counts, such as 32,128.")
    stages: list[dict[str, Any]] | None = None
    """Each one's correction options. The flag is ``--stage``."""
    stop_below: Number | None = Field(
        None, gt=0, lt=1, description="Stop once a stage changes the images by less than this, such as 0.001."
    )
    every_stage: bool = Field(False, description="Run even the stages that are no better than what exists.")
    from_images: bool = Field(
        False, description="Refine a recorded run's live images, without its raw data. This is approximate."
    )
    workers: Count | None = Field(
        None, ge=1, le=1024, description="The number of local processes. By default, one per core."
    )
    scheduler: str | None = Field(None, description="A Dask scheduler whose workers share your file system.")
    repetition_time: Number | None = Field(
        None, gt=0, le=3600, description="Seconds per volume, in place of the header's TR."
    )
    http: str = Field("127.0.0.1:9013", description="With --follow: where /metrics is.")
    insecure: bool = Field(False, description="Let --http be open beyond loopback.")

    @field_validator("levels", mode="before")
    @classmethod
    def _counts(cls, given: Any) -> str | None:
        if given is None:
            return None
        parts = given if isinstance(given, list) else str(given).split(",")
        counts = [str(part).strip() for part in parts]
        if not counts or not all(c.isdecimal() and len(c) < 9 and 1 <= int(c) <= 1024 for c in counts):
            raise ValueError("must list level counts from 1 to 1024, such as 32,128")
        return ",".join(counts)
