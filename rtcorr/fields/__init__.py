"""The effects in W(r, t), and field-map estimation."""
