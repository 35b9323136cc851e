"""The general-purpose optimizers, one to a file. The registry imports each when it is asked for."""
