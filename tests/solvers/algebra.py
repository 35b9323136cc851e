"""Problems written as text, with derivatives from SymPy."""

import re
from functools import cache

import numpy as np
import sympy

from solvers import Problem


@cache
def _smooth(text, names):
    symbols = sympy.symbols(names, real=True)
    expression = sympy.parse_expr(text, dict(zip(names, symbols, strict=True)))
    gradient = [expression.diff(each) for each in symbols]
    hessian = [[slope.diff(each) for each in symbols] for slope in gradient]

    def quiet(function):
        def call(x):
            with np.errstate(all="ignore"):
                return function(x)

        return call

    return tuple(quiet(sympy.lambdify([symbols], each, "numpy")) for each in (expression, gradient, hessian))


def program(objective, constraints, start, lower=-np.inf, upper=np.inf, *, names=None, hessians=True, **more):
    """Minimize `objective` in x1, x2, ... subject to texts with <=, >= or ==."""
    names = tuple(names or (f"x{j + 1}" for j in range(len(start))))
    count = 3 if hessians else 2
    inequalities, equalities = [], []
    for text in constraints:
        left, relation, right = re.split("(<=|>=|==)", text)
        difference = f"({right}) - ({left})" if relation == ">=" else f"({left}) - ({right})"
        (equalities if relation == "==" else inequalities).append(_smooth(difference, names)[:count])
    function = _smooth(objective, names)[:count]
    return Problem.from_functions(
        function, start, inequalities=inequalities, equalities=equalities, lower=lower, upper=upper, **more
    )


def four_bar(start=(11.61, 7.17), limit=3):
    """Haftka and Gürdal, Example 5.1.2."""
    return program("3*x1 + sqrt(3)*x2", [f"18/x1 + 6*sqrt(3)/x2 <= {limit}"], start, [5.73, 7.17])
