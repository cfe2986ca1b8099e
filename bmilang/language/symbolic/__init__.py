"""Translating models to and from SymPy."""
