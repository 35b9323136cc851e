"""`kind = "beam"`: the areas of the segments of a cantilever."""

from topopt.kinds.beam.study import BeamStudy as STUDY

__all__ = ["STUDY"]
