"""`kind = "program"`: an algebraic problem, typed as it stands in a book."""

from topopt.kinds.program.study import ProgramStudy as STUDY

__all__ = ["STUDY"]
