"""Transfer functions by their roots: their algebra, and their state-space forms."""
