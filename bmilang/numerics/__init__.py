"""Arrays in, arrays out: norms, abscissas, Riccati equations and tangent programs."""
