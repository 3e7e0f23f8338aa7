"""Typed scan data and frame assembly."""
