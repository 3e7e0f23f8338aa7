"""Unix time that never runs backwards, for stamps that are compared with each other."""

import time

# After the system's clock has stepped back, this one runs at this rate until that has caught up.
_SLOW = 0.99
_last = (time.time(), time.monotonic())


def now_s() -> float:
    """Return the Unix time, or a later one for a while after the system's clock has stepped back."""
    global _last
    (before_s, then_s), steady_s = _last, time.monotonic()
    _last = latest = (max(time.time(), before_s + _SLOW * (steady_s - then_s)), steady_s)
    return latest[0]
