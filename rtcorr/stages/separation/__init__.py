"""Separators, which make the samples of several images from those of one frame."""
