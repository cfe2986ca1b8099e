"""Branch and bound: one search over boxes, for any kind of lower bound."""
