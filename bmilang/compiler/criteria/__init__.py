"""Criteria: the one view that nonsmooth solvers have of objectives and constraints."""
