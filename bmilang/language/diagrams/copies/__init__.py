"""Doing without the copies of a block that is used several times."""
