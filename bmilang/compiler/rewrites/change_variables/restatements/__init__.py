"""Rewrites that restate one part of a model, after which it is an LMI or can be changed to one."""
