"""The terms of W(r, t), one effect to a file."""
