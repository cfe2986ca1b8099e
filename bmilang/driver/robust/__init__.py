"""Uncertainty: worst cases, and designs against them."""
