"""Design a spiral with pypulseq, simulate its scan in an uneven field, and correct it.

python examples/pulseq_spiral.py FOLDER

The raw data have no trajectory, and a header that is wrong, as a scanner's is. rtcorr takes all that it needs
from the .seq file of the same name.
"""

import sys
from pathlib import Path

import ismrmrd
import nibabel
import numpy as np
import pypulseq as pp

import rtcorr

MATRIX, FOV_M, THICKNESS_M = 48, 0.22, 0.003
READOUT_S, DWELL_S = 0.02, 8e-6

HEADER = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding><reconSpace>
<matrixSize><x>64</x><y>64</y><z>1</z></matrixSize><fieldOfView_mm><x>300</x><y>300</y><z>5</z></fieldOfView_mm>
</reconSpace><trajectory>cartesian</trajectory></encoding></ismrmrdHeader>"""


def design():
    """Return a single-shot spiral. It turns evenly near the centre, and keeps its speed further out."""
    system = pp.Opts(max_grad=30, grad_unit="mT/m", max_slew=150, slew_unit="T/m/s")
    time = np.linspace(0, 1, round(READOUT_S / system.grad_raster_time) + 1)
    radius = time / np.sqrt(0.1 + 0.9 * time)
    k_per_m = MATRIX / (2 * FOV_M) * radius * np.exp(1.2j * np.pi * MATRIX * radius)
    waveform = np.diff(k_per_m) / system.grad_raster_time
    waveform = np.r_[waveform, waveform[-1] * np.linspace(1, 0, 20)]
    spiral = [
        pp.make_arbitrary_grad(axis, part, first=0, last=0, system=system)
        for axis, part in (("x", waveform.real), ("y", waveform.imag))
    ]
    rf, select, rephase = pp.make_sinc_pulse(
        np.pi / 3, duration=2e-3, slice_thickness=THICKNESS_M, return_gz=True, use="excitation", system=system
    )
    sequence = pp.Sequence(system)
    sequence.add_block(rf, select)
    sequence.add_block(rephase)
    sequence.add_block(*spiral, pp.make_adc(round(READOUT_S / DWELL_S), dwell=DWELL_S))
    sequence.set_definition("FOV", [FOV_M, FOV_M, THICKNESS_M])
    return sequence


def simulate(sequence, path, pixels, field_hz, places_m):
    """Write the samples ``Σ pixel · exp(−2πi (k·r + Δf t))`` as MRD."""
    k_per_m, _, excitations_s, _, times_s = sequence.calculate_kspace()
    inside = pixels > 1e-3
    turns = places_m[inside] @ k_per_m[:2] + np.outer(field_hz[inside], times_s - excitations_s[0])
    samples = pixels[inside] @ np.exp(-2j * np.pi * turns)
    readout = ismrmrd.Acquisition.from_array(samples[None].astype(np.complex64))
    readout.read_dir[0] = readout.phase_dir[1] = readout.slice_dir[2] = 1
    path.unlink(missing_ok=True)
    with ismrmrd.Dataset(path) as dataset:
        dataset.write_xml_header(HEADER)
        dataset.append_acquisition(readout)


def main(folder):
    """Return the image's error without the field map, and with it."""
    folder.mkdir(parents=True, exist_ok=True)
    places_m = (np.moveaxis(np.indices((MATRIX, MATRIX)), 0, -1) - MATRIX // 2) * FOV_M / MATRIX
    x, y = np.moveaxis(places_m, -1, 0)

    def disc(x_m, y_m, radius_m):
        return 1 / (1 + np.exp((np.hypot(x - x_m, y - y_m) - radius_m) / 0.002))

    pixels = disc(0, 0, 0.07) + disc(0.03, 0.02, 0.012) - 0.8 * disc(-0.02, -0.035, 0.012)
    field_hz = 60 + 400 * x + 300 * y

    sequence = design()
    sequence.write(str(folder / "spiral.seq"))
    simulate(sequence, folder / "spiral.h5", pixels, field_hz, places_m)

    blurred = rtcorr.correct(folder / "spiral.h5", folder / "blurred.nii")
    nibabel.Nifti1Image(field_hz[..., None], blurred.affine).to_filename(folder / "map.nii")
    (folder / "map.json").write_text('{"Units": "Hz"}')
    sharp = rtcorr.correct(folder / "spiral.h5", folder / "sharp.nii", fieldmap=folder / "map.nii")
    images = (image.get_fdata().squeeze() for image in (blurred, sharp))
    return [np.linalg.norm((image - pixels)[pixels > 0.1]) / np.linalg.norm(pixels) for image in images]


if __name__ == "__main__":
    print("Error: {:.1%} uncorrected, {:.1%} corrected".format(*main(Path(sys.argv[1]))))
