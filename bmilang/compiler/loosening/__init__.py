"""Easier versions of a program, which lead from any start to a feasible point."""
