"""Measurements on images: masks, motion and quality."""
