"""The final check of a point, and the one judge, who sets the status and writes the message."""
