"""Siemens' measurement data headers (MDH), one per ADC, as MRD's acquisition headers."""

import numpy as np
from numpy.typing import NDArray
from twixtools.mdh_def import mask_dict

from rtcorr.runtime.arrays import Real
from rtcorr.scan import readout
from rtcorr.scan.head import HEAD
from rtcorr.scan.readout import flag

_FLAGS = {
    "NOISEADJSCAN": readout.NOISE,
    "FIRSTSCANINSLICE": readout.FIRST_IN_SLICE,
    "LASTSCANINSLICE": readout.LAST_IN_SLICE,
    "LASTSCANINMEAS": flag(14, 25),
    "RETRO_ENDOFMEAS": flag(25),
    "PATREFSCAN": readout.CALIBRATION,
    "PATREFANDIMASCAN": readout.CALIBRATION_AND_IMAGING,
    "REFLECT": readout.REVERSE,
    "PHASCOR": readout.GHOST_NAVIGATOR,
    "RTFEEDBACK": flag(23, 28),
    "HPFEEDBACK": flag(26),
    "RETRO_DUMMYSCAN": readout.DUMMY,
    "RAWDATACORRECTION": readout.COIL_CORRECTION,
    "REFPHASESTABSCAN": flag(30),
    "PHASESTABSCAN": flag(31),
    "SLICE_ACCEL_REFSCAN": readout.SINGLE_BAND,  # The converter drops it.
}
_FIELDS = {
    "measurement_uid": "MeasUID",
    "scan_counter": "ScanCounter",
    "acquisition_time_stamp": "TimeStamp",
    "number_of_samples": "SamplesInScan",
    "available_channels": "UsedChannels",
    "active_channels": "UsedChannels",
    "center_sample": "CenterCol",
}
_COUNTERS = {
    "kspace_encode_step_1": "Lin",
    "kspace_encode_step_2": "Par",
    "average": "Ave",
    "slice": "Sli",
    "contrast": "Eco",
    "phase": "Phs",
    "repetition": "Rep",
    "set": "Set",
    "segment": "Seg",
}
# The protocol does not give the dwell time of noise. The scanner reads it at this bandwidth.
_NOISE_HZ_PER_SAMPLE = 130


def mrd_heads(mdh: NDArray[np.void], dwell_us: float) -> bytes:
    """Return the MRD headers of an array of MDHs, which may have the VB layout or the later one."""
    heads = np.zeros(len(mdh), HEAD)
    heads["version"], heads["flags"] = 1, _flags(mdh["EvalInfoMask"])
    for name, source in _FIELDS.items():
        heads[name] = mdh[source]
    heads["physiology_time_stamp"][:, 0] = mdh["PMUTimeStamp"]
    heads["discard_pre"], heads["discard_post"] = mdh["CutOff"]["Pre"], mdh["CutOff"]["Post"]
    noise_us = 1e6 / _NOISE_HZ_PER_SAMPLE / mdh["SamplesInScan"]
    heads["sample_time_us"] = np.where(heads["flags"] & readout.NOISE, noise_us, dwell_us)

    counters, place = mdh["Counter"], mdh["SliceData"]
    for name, source in _COUNTERS.items():
        heads["idx"][name] = counters[source]
    free = [counters[f"Id{letter}"] for letter in "abcde"]
    heads["idx"]["user"][:, :7] = np.column_stack([*free, mdh["CenterLin"], mdh["CenterPar"]])
    heads["position"] = np.column_stack([place["SlicePos"][axis] for axis in ("Sag", "Cor", "Tra")])
    heads["phase_dir"], heads["read_dir"], heads["slice_dir"] = _directions(place["Quaternion"])

    ice = mdh["IceProgramPara"]  # The sequence's own values: four in VB, and 24 since.
    heads["user_int"][:, : min(ice.shape[1], 7)] = ice[:, :7]
    heads["user_int"][:, 7] = mdh["TimeSinceLastRF"]
    heads["user_float"][:, : ice[:, 8:16].shape[1]] = ice[:, 8:16]
    return heads.tobytes()


def _flags(masks: NDArray[np.uint64]) -> NDArray[np.uint64]:
    flags = np.zeros(len(masks), np.uint64)
    for name, mrd in _FLAGS.items():
        flags[masks & (1 << mask_dict[name]) != 0] |= mrd
    # The scanner marks a reference line that is part of the image with both flags, and MRD with one.
    flags[flags & readout.CALIBRATION_AND_IMAGING != 0] &= ~np.uint64(readout.CALIBRATION)
    return flags


def _directions(quaternions: Real) -> Real:
    """Return the phase, read and slice directions, shape (3, readout, 3): the axes turned by (w, x, y, z)."""
    w, vector, axes = quaternions[:, :1], quaternions[:, 1:], np.eye(3)[:, None]
    with np.errstate(invalid="ignore"):  # A damaged geometry is refused where it is used.
        across = np.cross(vector, axes)
        return np.asarray(axes + 2 * w * across + 2 * np.cross(vector, across))
