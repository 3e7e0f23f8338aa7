"""Plans, the conjugate-phase solver and data-driven corrections."""
