"""What the service tells Prometheus. No label holds anything that a sender wrote."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_SECONDS = (0.0005, 0.001, 0.002, 0.003, 0.005, 0.0075, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2, 5, 10, 30)


class Metrics:
    """The metrics, in a registry of their own."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(name, text, labels, "rtcorr", registry=registry)

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(name, text, labels, "rtcorr", registry=registry)

        def histogram(name: str, text: str, *labels: str) -> Histogram:
            return Histogram(name, text, labels, "rtcorr", registry=registry, buckets=_SECONDS)

        self.received = counter("frames_received", "Frames assembled from readouts.")
        self.published = counter("frames_published", "Frames corrected and published.")
        self.skipped = counter("frames_skipped", "Frames left out of the feed to catch up.")
        self.incomplete = counter("frames_incomplete", "Frames flagged for missing or unusable readouts.")
        self.doubted = counter("frames_doubted", "Frames with a spike, changed coils or line phases left.")
        self.lost_volumes = counter("volumes_lost", "Volumes of which no readout came.")
        self.overdue = counter("frames_overdue", "Frames whose readouts stopped for longer than the timeout.")
        self.deadline_misses = counter(
            "deadline_misses", "Frames published more than one TR after their last readout."
        )
        self.plan_hits = counter("plan_cache_hits", "Frames whose plan existed.")
        self.plan_misses = counter("plan_cache_misses", "Frames for which a plan was built.")
        self.refused = counter("messages_refused", "Messages and connections that were refused.")
        runs = counter("runs", "Runs that are over.", "outcome")
        self.outcomes = {outcome: runs.labels(outcome) for outcome in ("complete", "failed", "interrupted")}
        self.latency = histogram("frame_latency_seconds", "From a frame's last readout to its publication.")
        stages = histogram("stage_duration_seconds", "Time spent in each stage.", "stage")
        self.stages = {s: stages.labels(s) for s in ("queue", "plan", "correct", "publish", "write", "sync")}
        depths = gauge("queue_depth_bytes", "What waits in each queue.", "queue")
        self.depths = {queue: depths.labels(queue) for queue in ("journal", "correction", "publisher")}
        self.journal_lag = gauge(
            "journal_lag_seconds", "The age of the oldest readout that is not yet on disk."
        )
        self.disk_failing = gauge("journal_failing", "1 while a run cannot be written to disk.")
        self.disk_free = gauge("disk_free_bytes", "The free space for recordings.")
        self.drift = gauge("drift_hertz", "The latest volume's change of frequency since its run began.")
        self.line_phase = gauge("line_phase_rms_radians", "The RMS phase error of the latest frame's lines.")
        self.displacement = gauge("framewise_displacement_millimetres", "Of the latest realigned volume.")
        self.dvars = gauge("dvars_percent", "The latest realigned volume's RMS change.")
        self.unaligned = counter("volumes_not_realigned", "Volumes flagged for lack of a motion estimate.")
        self.open_runs = gauge("runs_open", "Runs in progress.")
        self.subscribers = gauge("subscribers", "Connected subscribers.")
