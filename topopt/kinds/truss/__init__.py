"""`kind = "truss"`: the areas of given bars, or the layout of a ground structure."""

from topopt.kinds.truss.study import TrussStudy as STUDY

__all__ = ["STUDY"]
