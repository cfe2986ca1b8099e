"""What a search offers for its claims. Each kind checks itself, and knows what it assumes."""
