"""Handing live volumes to other real-time fMRI software."""
