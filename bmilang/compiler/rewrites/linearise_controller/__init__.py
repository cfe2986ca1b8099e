"""The change of variables that makes the design of a full-order controller or filter convex."""
