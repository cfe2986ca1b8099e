"""Files and other libraries' objects."""
