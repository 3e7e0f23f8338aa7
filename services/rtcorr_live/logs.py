"""Structured logs: one JSON object per line, on standard error. Nothing about the subject goes in."""

import json
import logging
import queue
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from logging.handlers import QueueHandler, QueueListener

_logger = logging.getLogger("rtcorr.live")
_QUEUED_LINES = 10_000


def log(event: str, level: int = logging.INFO, /, **fields: object) -> None:
    """Log an event, with its facts as fields."""
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    entry = {"time": now, "level": logging.getLevelName(level).lower(), "event": event, **fields}
    _logger.log(level, "%s", json.dumps(entry, default=str))


def log_fault(event: str, **fields: object) -> None:
    """Log the exception that is being handled, which is a fault in rtcorr itself."""
    log(event, logging.ERROR, traceback=traceback.format_exc(), **fields)


class _Dropping(QueueHandler):
    def enqueue(self, record: logging.LogRecord) -> None:
        with suppress(queue.Full):
            self.queue.put_nowait(record)


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    """Write the log from a thread of its own, so that a blocked terminal or pipe cannot stop a scan."""
    lines = queue.Queue[logging.LogRecord](_QUEUED_LINES)
    handler, listener = _Dropping(lines), QueueListener(lines, logging.StreamHandler(sys.stderr))
    _logger.addHandler(handler)
    _logger.setLevel(logging.INFO)
    _logger.propagate = False
    listener.start()
    try:
        yield
    finally:
        _logger.removeHandler(handler)
        with suppress(queue.Full):
            listener.stop()
