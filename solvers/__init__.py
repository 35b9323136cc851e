"""Optimizers for smooth constrained problems. This package knows nothing of structures."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from solvers.driver import minimize
from solvers.gradient_check import gradient_errors
from solvers.memory import Memory
from solvers.method import Ending, Iterate, Method, Outcome, StoppingTest, Unsuitable
from solvers.problem import AnalysisFailure, Continuation, Gradients, Point, Problem, ProblemError
from solvers.registry import method_names, register_method
from solvers.solution import Row, Solution

if TYPE_CHECKING:
    from solvers.ks import ks_envelope, ks_of_equalities
    from solvers.optimality import Optimality, Verdict, examine
    from solvers.parts.tangent import multipliers_by_qr
    from solvers.quadratic import quadratic_program
    from solvers.scipy_adapter import scipy_method
    from solvers.sensitivity import Partials, Sensitivity, optimum_sensitivity

# Most of these need SciPy, so each is imported when it is first used.
_ON_DEMAND = {
    "Optimality": "optimality",
    "Verdict": "optimality",
    "examine": "optimality",
    "Partials": "sensitivity",
    "Sensitivity": "sensitivity",
    "optimum_sensitivity": "sensitivity",
    "ks_envelope": "ks",
    "ks_of_equalities": "ks",
    "multipliers_by_qr": "parts.tangent",
    "quadratic_program": "quadratic",
    "scipy_method": "scipy_adapter",
}

__all__ = [
    "AnalysisFailure",
    "Continuation",
    "Ending",
    "Gradients",
    "Iterate",
    "Memory",
    "Method",
    "Optimality",
    "Outcome",
    "Partials",
    "Point",
    "Problem",
    "ProblemError",
    "Row",
    "Sensitivity",
    "Solution",
    "StoppingTest",
    "Unsuitable",
    "Verdict",
    "examine",
    "gradient_errors",
    "ks_envelope",
    "ks_of_equalities",
    "method_names",
    "minimize",
    "multipliers_by_qr",
    "optimum_sensitivity",
    "quadratic_program",
    "register_method",
    "scipy_method",
]


def __getattr__(name: str) -> Any:
    if name not in _ON_DEMAND:
        raise AttributeError(f"module 'solvers' has no attribute '{name}'")
    return getattr(import_module(f"solvers.{_ON_DEMAND[name]}"), name)
