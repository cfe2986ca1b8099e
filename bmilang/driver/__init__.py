"""Problem and Result: choose the method, run the starts, verify."""
