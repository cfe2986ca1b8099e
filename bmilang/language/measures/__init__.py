"""Measures: nonsmooth scalar functions that can be minimised or bounded from above."""
