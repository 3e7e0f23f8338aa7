"""Virtual coils, whose noise is white and which may be fewer."""

from rtcorr.coils.mixing import Mixing
from rtcorr.stages.stage import Fixed, Samples, Stage


def coil_mixing(mixing: Mixing) -> Stage[Samples]:
    """Return the stage that mixes the coils. Factors that are yet to be applied are the same for all."""

    def mix(samples: Samples) -> Samples:
        samples.data = mixing(samples.data)
        return samples

    return Fixed(mix)
