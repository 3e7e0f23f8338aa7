"""Coil sensitivities and their combination."""
