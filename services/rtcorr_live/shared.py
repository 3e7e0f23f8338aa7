"""What a run is given: the service's parts, and a way back to its sender."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

from rtcorr.scan.image import Image
from rtcorr_live.maps import MapKeeper
from rtcorr_live.metrics import Metrics
from rtcorr_live.options import ServeOptions
from rtcorr_live.publisher import Publisher
from rtcorr_live.store import Store


@dataclass(frozen=True, slots=True, eq=False)
class Shared:
    """What all runs use."""

    options: ServeOptions
    pool: Executor
    publisher: Publisher
    maps: MapKeeper
    metrics: Metrics
    store: Store


@dataclass(frozen=True, slots=True, eq=False)
class Listener:
    """How a run reaches whoever sends it. The calls come from any thread, and must not block."""

    changed: Callable[[], None]
    image: Callable[[Image], None] = lambda _: None
    resumable: bool = True
