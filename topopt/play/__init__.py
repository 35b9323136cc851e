"""`topopt play`: a local page on which a 2D case is edited while it is being optimized."""
