"""Keeping out of the live service's way."""

import os
import sys
from contextlib import suppress


def lower_priority() -> None:
    """Let this thread, and all that it starts, have only the time that nobody else wants."""
    os.nice(19)
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
