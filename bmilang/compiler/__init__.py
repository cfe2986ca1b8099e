"""A model becomes a Program; each rewrite has accepts, apply and invert."""
