"""`kind = "shakedown"`: whether a truss or a plane body stops yielding under loads that come and go."""

from topopt.kinds.shakedown.study import ShakedownStudy as STUDY

__all__ = ["STUDY"]
