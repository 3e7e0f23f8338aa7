"""Stages that act on a frame's samples, before any image is made."""
