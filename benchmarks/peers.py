"""Other libraries' off-resonance correction, each with the fewest terms that meet a given error."""

import warnings

import numpy as np
from mrinufft import get_operator
from mrinufft.operators.off_resonance import MRIFourierCorrected

warnings.simplefilter("ignore")


def fewest_terms(make, error, bound, start=2):
    """Count up from `start`, or from further down if that many terms do already."""
    while start > 2 and error(make(start)) <= bound:
        start -= 1
    for terms in range(start, 30):
        if (found := error(operator := make(terms))) <= bound:
            return operator, terms, found
    raise RuntimeError(f"the peer does not reach {bound:.1%}; it has {found:.2%}")


def _finufft(k, shape, weights, sensitivities):
    coils = 1 if sensitivities is None else len(sensitivities)
    return get_operator("finufft")(
        (2 * np.pi * k / shape).astype(np.float32),
        shape,
        density=False if weights is None else weights.astype(np.float32),
        n_coils=coils,
        n_trans=coils,
        smaps=None if sensitivities is None else np.ascontiguousarray(sensitivities, np.complex64),
        eps=1e-3,
        upsampfac=1.25,
        nthreads=1,
        fftw=0,  # FFTW_MEASURE
    )


def mri_nufft_with(k, weights, sensitivities, spatial, temporal):
    """Return its operator for conj(W) = Σ spatial[term, x, y] temporal[term, sample]."""
    shape, pair = (
        spatial.shape[1:],
        (temporal.T.conj().astype(np.complex64), spatial.conj().astype(np.complex64)),
    )
    nufft = _finufft(k, shape, weights, sensitivities)
    # It ignores a given basis unless it also gets a map and times, which it then does not use.
    return MRIFourierCorrected(
        nufft, np.ones(shape, np.float32), np.ones(len(k), np.float32), interpolator=lambda **_: (*pair, None)
    )


class MriNufftOperator:
    """The signal model for rtcorr's solver."""

    def __init__(self, k, sensitivities, spatial, temporal):
        self._operator, self._shape = (
            mri_nufft_with(k, None, sensitivities, spatial, temporal),
            spatial.shape[1:],
        )
        self._scale = np.float32(self._operator.norm_factor)

    def forward(self, image):
        return self._scale * self._operator.op(image)

    def adjoint(self, data, *_):
        return self._scale * self._operator.adj_op(data).reshape(self._shape)

    def normal(self, image, weights, *_):
        return self.adjoint(self.forward(image) * weights)


def mri_nufft_cg(k, weights, sensitivities, spatial, temporal):
    """Return (data, steps) → image by its own solver, preconditioned by a density inside the basis."""
    from mrinufft.extras.optim import cg

    root = np.sqrt(weights / weights.max()).astype(np.float32)
    operator = mri_nufft_with(k, None, sensitivities, spatial, temporal * root)
    vector = np.ones(spatial.shape[1:], np.complex64)
    for _ in range(20):  # Its own estimate fails when coils are transformed together.
        vector = operator.adj_op(operator.op(vector / np.linalg.norm(vector)))
    lipschitz = float(np.linalg.norm(vector))
    operator.get_lipschitz_cst = lambda: lipschitz  # It belongs to the plan, not to the frame.
    return lambda data, steps: cg(operator, data * root, max_iter=steps, tol=0, progressbar=False).reshape(
        spatial.shape[1:]
    )


def sigpy_cg(k, weights, sensitivities, spatial, temporal):
    """The same for SigPy."""
    from sigpy.alg import ConjugateGradient

    operator, weights = SigpyOperator(k, sensitivities, spatial, temporal), weights.astype(np.float32)

    def solve(data, steps):
        side = operator.adjoint(data * weights)
        solver = ConjugateGradient(lambda x: operator.normal(x, weights), side, 0 * side, max_iter=steps)
        while not solver.done():
            solver.update()
        return solver.x

    return solve


class SigpyOperator(MriNufftOperator):
    """The same from SigPy's NUFFT, with the kernel width and oversampling that are its defaults."""

    def __init__(self, k, sensitivities, spatial, temporal):
        self._k, self._terms = k.astype(np.float32), list(zip(spatial, temporal, strict=True))
        self._coils = np.sqrt(spatial[0].size, dtype=np.float32) * sensitivities

    def forward(self, image):
        from sigpy import nufft

        return sum(b.conj() * nufft(self._coils * (c.conj() * image), self._k) for c, b in self._terms)

    def adjoint(self, data, *_):
        from sigpy import nufft_adjoint

        shape, coils = self._coils.shape, self._coils.conj()
        return sum(c * (coils * nufft_adjoint(data * b, self._k, shape)).sum(0) for c, b in self._terms)


def mri_nufft(k, times_s, weights, fieldmap_hz, mask, sensitivities, terms):
    """Return data[coil, sample] → image, for k[sample, 2] in cycles/FOV."""
    nufft = _finufft(k, fieldmap_hz.shape, weights, sensitivities)
    # Its field has the opposite sign. Times from the k-space centre leave the magnitude as it is.
    # Its histogram's bins are misplaced unless the map's range is that within the mask.
    held_hz = np.clip(fieldmap_hz, fieldmap_hz[mask].min(), fieldmap_hz[mask].max())
    field_hz, times_s = -held_hz.astype(np.float32), times_s.astype(np.float32)
    corrected = MRIFourierCorrected(
        nufft, field_hz, times_s, mask=mask, interpolator={"name": "svd", "L": terms}
    )
    return lambda data: corrected.adj_op(data).reshape(fieldmap_hz.shape)


def sigpy(k, times_s, weights, fieldmap_hz, mask, sensitivities, terms):
    """SigPy's NUFFT, once per term. Its own segmentation fails for negative fields, so it gets an SVD."""
    from sigpy import nufft_adjoint

    frequencies_hz = np.quantile(fieldmap_hz[mask], np.linspace(0, 1, 200))
    temporal = np.linalg.svd(np.exp(2j * np.pi * np.outer(frequencies_hz, times_s)), full_matrices=False)[2][
        :terms
    ]
    nodes_hz = np.linspace(fieldmap_hz.min(), fieldmap_hz.max(), 1000)
    fitted = np.exp(2j * np.pi * np.outer(nodes_hz, times_s)) @ temporal.conj().T
    spatial = np.array([np.interp(fieldmap_hz, nodes_hz, column) for column in fitted.T], np.complex64)
    temporal, k = (temporal * weights).astype(np.complex64), k.astype(np.float32)
    coils = np.ones((1, 1, 1), np.complex64) if sensitivities is None else sensitivities.conj()

    def correct(data):
        shape = (len(data), *fieldmap_hz.shape)
        pairs = zip(temporal, spatial, strict=True)
        return sum(c * (coils * nufft_adjoint(data * b, k, shape)).sum(0) for b, c in pairs)

    return correct
