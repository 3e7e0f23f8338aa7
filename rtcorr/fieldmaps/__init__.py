"""The static field map: reading, estimating and storing it, and laying it on the slices of a run."""
