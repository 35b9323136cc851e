"""Geometric multigrid on box grids, as a preconditioner for conjugate gradients."""
