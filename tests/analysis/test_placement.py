"""A measured brain, whose EPI has another contrast than its map's magnitude, and no scalp."""

import nibabel
import numpy as np
import pytest
from nibabel.processing import resample_from_to

from rtcorr.analysis.placement import AS_IS, TURNED, placements, turned


@pytest.mark.parametrize("name", ["bold", "se_AP", "se_PA"])
def test_a_real_epi_lies_as_it_is_unless_it_is_turned(measured, name):
    epi = nibabel.load(measured / f"brain-session/{name}.nii.gz")
    epi = epi.slicer[..., 0] if epi.ndim == 4 else epi
    magnitude = nibabel.load(measured / "brain-session/fieldmap/8_gre_field_mapping_e1.nii.gz")
    first = epi.shape[2] // 4
    images, references = (
        np.moveaxis(np.abs(one.get_fdata()[..., first : first + 3]), -1, 0)
        for one in (epi, resample_from_to(magnitude, epi, order=1))
    )
    for given, how in ((images, AS_IS), (turned(images), TURNED)):
        best = max(placements(given, references), key=lambda one: one.match)
        assert (best.how, best.match > 0.5) == (how, True)
        assert np.hypot(*best.shift_fov) < 0.04
