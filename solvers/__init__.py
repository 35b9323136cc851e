"""Optimizers for smooth constrained problems. This package knows nothing of structures."""

from solvers.driver import Row, Solution, minimize
from solvers.gradient_check import gradient_errors
from solvers.method import Ending, Iterate, Method, Outcome, StoppingTest, Unsuitable
from solvers.problem import AnalysisFailure, Continuation, Gradients, Point, Problem, ProblemError
from solvers.registry import method_names, register_method

__all__ = [
    "AnalysisFailure",
    "Continuation",
    "Ending",
    "Gradients",
    "Iterate",
    "Method",
    "Outcome",
    "Point",
    "Problem",
    "ProblemError",
    "Row",
    "Solution",
    "StoppingTest",
    "Unsuitable",
    "gradient_errors",
    "method_names",
    "minimize",
    "register_method",
]
