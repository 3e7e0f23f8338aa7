"""FFTs, gridding, density weights and timing maps."""
