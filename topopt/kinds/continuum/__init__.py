"""`kind = "continuum"`: where to put material in a 2D or 3D body."""

from topopt.kinds.continuum.study import ContinuumStudy as STUDY

__all__ = ["STUDY"]
