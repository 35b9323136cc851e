"""One module for each foreign file suffix. Its `read(path)` returns a case's tables and notes."""
