"""Stages and checks that need whole volumes, in order."""
