"""The methods by name, and the order in which `auto` tries them."""

import difflib
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from solvers.method import Method
from solvers.problem import ProblemError

# Where each built-in method is defined. A module is imported only when its method is asked for.
_BUILT_IN = {
    "oc": "solvers.oc:OC",
    "fixed-point": "solvers.fixed_point:FIXED_POINT",
    "mma": "solvers.mma:MMA",
}
# `auto` takes the first of these that accepts the problem and the options given.
_AUTO = ("oc", "mma", "fixed-point")
_registered: dict[str, Method] = {}


def register_method(method: Method) -> None:
    """Make a user's method available by its name."""
    if method.name == "auto" or method.name in _BUILT_IN:
        raise ProblemError(f"the name '{method.name}' belongs to a built-in method. Choose another.")
    _registered[method.name] = method


def method_names() -> list[str]:
    return [*_BUILT_IN, *_registered]


def find_method(name: str) -> Method:
    if name in _registered:
        return _registered[name]
    if name not in _BUILT_IN:
        known = ["auto", *method_names()]
        near = difflib.get_close_matches(name.lower(), known, 1)
        hint = f" Did you mean '{near[0]}'?" if near else ""
        raise ProblemError(f"there is no method '{name}'.{hint} The methods are: {', '.join(known)}.")
    module, attribute = _BUILT_IN[name].split(":")
    method: Method = getattr(import_module(module), attribute)
    return method


def candidates(method: str | Method, options: Mapping[str, object]) -> list[tuple[Method, Any]]:
    """The methods to try in turn, each with its checked options."""
    if isinstance(method, Method):
        methods = [method]
    elif method != "auto":
        methods = [find_method(method)]
    else:
        methods = [find_method(name) for name in _AUTO]
        methods = [each for each in methods if set(options) <= set(each.option_names())] or methods[:1]
    return [(each, each.read_options(options)) for each in methods]
