"""Exact delays, their approximations, and sampling them."""
