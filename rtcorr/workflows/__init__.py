"""Whole jobs that use the pipeline: correcting a file, checking it, and making a map."""
