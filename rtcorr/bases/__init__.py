"""Ways of splitting W(r, t) into a short sum of products."""
