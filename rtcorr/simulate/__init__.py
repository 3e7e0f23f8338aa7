"""A simulated scanner, by direct sums that share no code with the corrector."""
