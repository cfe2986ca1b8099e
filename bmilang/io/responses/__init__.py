"""Measured frequency responses, from the labelled columns or arrays of a file."""
