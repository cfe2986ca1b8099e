"""Control recipes written in the language."""
