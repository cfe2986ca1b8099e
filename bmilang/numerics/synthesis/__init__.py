"""Controllers from Riccati equations, and their reduction."""
