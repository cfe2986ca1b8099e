"""Global optima and worst cases, with proofs."""
