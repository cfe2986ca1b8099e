"""One method a file: a Program and a start in, a stream of iterates out."""
