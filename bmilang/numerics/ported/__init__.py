"""A rational system whose first ports are closed by delays, or by measured responses."""
