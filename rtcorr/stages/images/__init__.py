"""Stages that act on corrected slices."""
