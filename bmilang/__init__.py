"""bmilang."""
