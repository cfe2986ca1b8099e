"""Rewrites that prepare any nonconvex model for a second-order method."""
