"""Other libraries' off-resonance correction, each with the fewest terms that meet a given error."""

import warnings

import numpy as np
from mrinufft import get_operator
from mrinufft.operators.off_resonance import MRIFourierCorrected

warnings.simplefilter("ignore")


def fewest_terms(make, error, bound):
    for terms in range(2, 30):
        if (found := error(operator := make(terms))) <= bound:
            return operator, terms, found
    raise RuntimeError(f"the peer does not reach {bound:.1%}; it has {found:.2%}")


def mri_nufft(k, times_s, weights, fieldmap_hz, mask, sensitivities, terms):
    """Return data[coil, sample] → image, for k[sample, 2] in cycles/FOV."""
    coils = 1 if sensitivities is None else len(sensitivities)
    nufft = get_operator("finufft")(
        (2 * np.pi * k / fieldmap_hz.shape).astype(np.float32),
        fieldmap_hz.shape,
        density=weights.astype(np.float32),
        n_coils=coils,
        n_trans=coils,
        smaps=None if sensitivities is None else np.ascontiguousarray(sensitivities, np.complex64),
        eps=1e-3,
        upsampfac=1.25,
        nthreads=1,
        fftw=0,  # FFTW_MEASURE
    )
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
