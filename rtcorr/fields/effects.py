"""The effects that the commands offer. docs/architecture.md shows how to add one."""

from rtcorr.fields.concomitant import ConcomitantEffect
from rtcorr.fields.effect import Effect
from rtcorr.fields.harmonics import MeasuredEffect
from rtcorr.fields.through_plane import ThroughPlaneEffect

EFFECTS: list[type[Effect]] = [MeasuredEffect, ThroughPlaneEffect, ConcomitantEffect]
