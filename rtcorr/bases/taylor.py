"""The through-plane decay as a Taylor series in t·g (Fessler and Noll, section 3.1)."""

from dataclasses import replace

import numpy as np

from rtcorr.bases.basis import Basis, Expansion, SmoothBasis
from rtcorr.bases.svd import factorise
from rtcorr.bases.target import Target
from rtcorr.runtime.errors import InputError


class Taylor(Expansion):
    """The phase's SVD, once for each power of g up to `order`. Its errors are those of the phase alone."""

    def __init__(self, target: Target, order: int) -> None:
        if not (decay := target.decay):
            raise InputError(
                "the Taylor bases expand the through-plane decay; add that, or use another basis"
            )
        self._phase, self._method = factorise(replace(target, decay=None)), f"taylor{order}"
        self.errors, series = self._phase.errors, decay.series(order)
        self._decay = SmoothBasis(
            self._method,
            np.array([factor * decay.rates**power for power, factor in series.items()]),
            lambda courses: np.array([(courses[0] + decay.centre_s) ** power for power in series]),
        )

    def basis(self, terms: int) -> Basis:
        return SmoothBasis.product(self._method, self._phase.basis(terms), self._decay)
