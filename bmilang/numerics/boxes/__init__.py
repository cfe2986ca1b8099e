"""Statements that hold for every point of a box."""
