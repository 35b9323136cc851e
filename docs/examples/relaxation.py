"""Why a fixed-point iteration needs relaxation: x = 10 cos x, from Section 2 of Belegundu's paper.

At the root the slope of g(x) = 10 cos x is -9.9, so x <- g(x) multiplies every error by that. The two
recurrences below damp it, just as the options w and p of the method `fixed-point` damp resizing.
"""

from collections.abc import Callable
from math import cos, nan, sin

START, STEPS = 1.42, 2000


def g(x: float) -> float:
    return 10 * cos(x)


def weighted(w: float) -> Callable[[float], float]:
    return lambda x: w * g(x) + (1 - w) * x  # Eq. 1


def rooted(p: float) -> Callable[[float], float]:
    return lambda x: (x ** (p - 1) * g(x)) ** (1 / p) if g(x) > 0 else nan  # Eq. 2


def settle(recurrence: Callable[[float], float]) -> tuple[float, int] | None:
    """The fixed point and the steps taken to it, or None if the iteration does not settle."""
    x = START
    for step in range(1, STEPS + 1):
        x, before = recurrence(x), x
        if abs(x - before) < 1e-10:
            return x, step
    return None


def main() -> None:
    trials = {f"w = {w}": weighted(w) for w in (1, 0.25, 0.19, 0.18, 0.09)}
    trials |= {f"p = {p}": rooted(p) for p in (5, 5.4, 5.5, 6, 11)}
    for name, recurrence in trials.items():
        found = settle(recurrence)
        print(f"{name:9}", f"x = {found[0]:.7f} after {found[1]} steps" if found else "does not settle")
    root, _ = settle(weighted(0.09)) or (nan, 0)
    slope = -10 * sin(root)
    print(f"g' = {slope:.6f}, so we need w < {2 / (1 - slope):.6f} or p > {(1 - slope) / 2:.5f}")


if __name__ == "__main__":
    main()
