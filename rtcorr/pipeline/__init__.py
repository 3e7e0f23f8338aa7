"""Readouts to frames to cached plans to images: one path for live and offline."""
