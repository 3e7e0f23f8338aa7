"""Removal of random phase errors between lines or shots, after Broche et al., Magn Reson Imaging 2017."""

from rtcorr.recon.line_phase.cartesian import LinePhases, remove_line_phase
from rtcorr.recon.line_phase.shots import ShotPhases, shot_phases

__all__ = ["LinePhases", "ShotPhases", "remove_line_phase", "shot_phases"]
