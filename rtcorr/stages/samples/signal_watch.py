"""Noticing spikes, lost signal and dead coils, by holding each frame against the one that was learnt from."""

from collections.abc import Callable

from rtcorr.coils.signal import Signal
from rtcorr.fields.effect import SliceInfo
from rtcorr.stages.stage import Samples


class SignalWatch:
    """Gives the images of a faulty frame their `doubt`. It changes no sample."""

    def prepare(self, first: Callable[[], Samples], where: SliceInfo) -> Callable[[Samples], Samples]:
        sampling = where.trajectory.sampling

        def watch(samples: Samples) -> Samples:
            if samples.good and (fault := Signal.of(samples.data, sampling).fault(samples.good)):
                samples.notes["doubt"] = f"the frame {fault}"
                where.warn(f"a frame {fault}. Its images carry a doubt, which --table lists")
            return samples

        return watch
