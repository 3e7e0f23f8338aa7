"""A simulated scanner, which shares no code with the corrector."""
