"""Structural topology optimization.

result = topopt.run("mbb")
result.objective, result.density, result.plot()
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from topopt.case import Case
    from topopt.comparison import Comparison, compare
    from topopt.errors import CaseError, CaseWarning
    from topopt.kinds.continuum.maps import register_map
    from topopt.kinds.continuum.responses import Response, register_response
    from topopt.result import Result
    from topopt.runner import check, run
    from topopt.sweeps import Sweep, sweep

# Each name is imported on first use, which keeps the command line quick to start.
_HOMES = {
    "Case": "case",
    "CaseError": "errors",
    "CaseWarning": "errors",
    "Comparison": "comparison",
    "Response": "kinds.continuum.responses",
    "Result": "result",
    "Sweep": "sweeps",
    "check": "runner",
    "compare": "comparison",
    "register_map": "kinds.continuum.maps",
    "register_response": "kinds.continuum.responses",
    "run": "runner",
    "sweep": "sweeps",
}
__all__ = [
    "Case",
    "CaseError",
    "CaseWarning",
    "Comparison",
    "Response",
    "Result",
    "Sweep",
    "check",
    "compare",
    "register_map",
    "register_response",
    "run",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'topopt' has no attribute '{name}'")
    import_module("topopt.installation").prepare()
    return getattr(import_module(f"topopt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
