"""FFTW plans, gridding, density weights and timing maps."""
