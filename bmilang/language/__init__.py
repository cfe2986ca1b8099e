"""What users write: variables, expressions, constraints, systems and measures."""
