"""ToPy problem definitions (William Hunter's ToPy, file format v2007), as continuum cases."""

import math
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from topopt.errors import CaseError, blame, quoted
from topopt.memory import require_memory
from topopt.text import read_text

HEADER = "[ToPy Problem Definition File v2007]"
ELEMENTS = {"Q4": 2, "Q5B": 2, "Q4a5B": 2, "H8": 3, "H18B": 3}
OURS = {2: "Q4", 3: "H8"}
LONGEST_LIST = 50_000_000
MOST_ITERATIONS = 250  # ToPy's own limit, for a file that stops on CHG_STOP


def read(path: Path) -> tuple[dict[str, Any], list[str]]:
    file = _Keys(read_text(path))
    if file.text("PROB_TYPE").lower() != "comp":
        raise CaseError(
            f"{quoted(file.text('PROB_TYPE'))} problems cannot be run; only compliance problems, 'comp'.",
            "PROB_TYPE",
        )
    shape = [file.whole("NUM_ELEM_X", 1), file.whole("NUM_ELEM_Y", 1), file.whole("NUM_ELEM_Z", 0)]
    shape = shape if shape[2] else shape[:2]
    require_memory(200.0 * math.prod(shape), f"{math.prod(shape):,} elements", "NUM_ELEM_X")
    element, dimension = file.text("ELEM_K"), len(shape)
    if ELEMENTS.get(element) != dimension or file.whole("DOF_PN", 1) != dimension:
        fitting = ", ".join(name for name, d in ELEMENTS.items() if d == dimension)
        raise CaseError(
            f"{quoted(element)} with DOF_PN {file.text('DOF_PN')} does not fit a {dimension}D compliance "
            "problem. "
            f"Use one of {fitting}, and DOF_PN {dimension}.",
            "ELEM_K",
        )
    volume = file.number("VOL_FRAC")
    if not 0 < volume <= 1:
        raise CaseError(f"{volume:g} is no volume fraction. Give a number between 0 and 1.", "VOL_FRAC")

    for key, least in (("FILT_RAD", 0), ("P_FAC", 1)):
        if file.number(key) < least:
            raise CaseError(f"{file.number(key):g} is too small. Give {least} or more.", key)

    optimize: dict[str, Any] = {"minimize": "compliance", "subject_to": [f"volume_fraction <= {volume!r}"]}
    if "NUM_ITER" in file or "CHG_STOP" not in file:
        optimize |= {"max_iterations": file.whole("NUM_ITER", 1), "tolerance": 0}
    else:
        optimize |= {"max_iterations": MOST_ITERATIONS}
    supports, loads = _supports_and_loads(file, shape)
    tables = {
        "kind": "continuum",
        "title": file.values.get("PROB_NAME", ""),
        "domain": {"size": shape, "elements": shape},
        "material": {"young": 1.0, "poisson": 1 / 3},
        "support": supports,
        "load": loads,
        "keep": [
            {"where": where, "as": state}
            for key, state in (("PASV_ELEM", "void"), ("ACTV_ELEM", "solid"))
            for where in _regions(_marked(file, key, shape), of_elements=True)
        ],
        "design": {
            "radius": file.number("FILT_RAD"),
            "filter": "sensitivity",
            "penalty": _penalty(file, optimize["max_iterations"]),
            "min_density": 0.001,
        },
        "optimize": optimize,
    }
    return tables, [_differences(file, element, dimension)]


class _Keys:
    """The file's `KEY: value` lines. The last of a repeated key counts, as in ToPy."""

    def __init__(self, text: str) -> None:
        first, *lines = text.lstrip().split("\n")
        if not first.startswith(HEADER):
            raise CaseError(f"a ToPy file must begin with {HEADER}. Add that line.", "line 1")
        self.values: dict[str, str] = {}
        for number, line in enumerate(lines, 2 + text[: text.index(first)].count("\n")):
            key, *values = "".join(line.partition("#")[0].split()).split(":")
            if len(values) == 1:
                self.values[key.upper()] = values[0]
            elif key or values:
                raise CaseError(
                    f"{quoted(line.strip())} is not of the form KEY: value. If it is a comment, "
                    "begin it with #.",
                    f"line {number}",
                )

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def text(self, key: str) -> str:
        if key not in self.values:
            raise CaseError(f"is missing. Add a line '{key}: ...'.", key)
        return self.values[key]

    def number(self, key: str) -> float:
        with blame(key):
            return _number(self.text(key))

    def whole(self, key: str, least: int) -> int:
        if (number := self.number(key)) < least or number % 1:
            raise CaseError(f"{number:g} will not do. Give a whole number of {least} or more.", key)
        return int(number)

    def numbers(self, key: str) -> np.ndarray:
        """A list of `v`, `first|last`, `first|last|step` and `v@times`, separated by semicolons."""
        parts, length = [np.zeros(0)], 0
        with blame(key):
            for item in filter(None, self.values.get(key, "").split(";")):
                first, step, times = _progression(item)
                if (length := length + times) > LONGEST_LIST:
                    raise CaseError(f"lists more than {LONGEST_LIST:,} numbers. Check {quoted(item)}.")
                parts.append(first + step * np.arange(times))
        return np.concatenate(parts)


def _number(text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise CaseError(f"{quoted(text)} is not a number. Write decimals with a point, and separate items by ;")


def _progression(item: str) -> tuple[float, float, int]:
    """One item of a list as (first, step, how many)."""
    if "|" in item:
        first, last, step, *more = [*map(_number, item.split("|")), 1.0]
        if len(more) > 1 or step < 1 or last < first:
            raise CaseError(
                f"{quoted(item)} is no range. Write first|last or first|last|step, going upwards."
            )
        return first, step, int((last - first) // step) + 1
    value, at, times = item.partition("@")
    if at and not times.isdecimal():
        raise CaseError(f"{quoted(item)} needs a whole number after the @.")
    return _number(value), 0.0, int(_number(times)) if at else 1


def _places(file: _Keys, key: str, counts: list[int]) -> tuple[np.ndarray, ...]:
    """ToPy counts from 1, down each column from the top, then along x, then along z."""
    numbers, total = file.numbers(key), math.prod(counts)
    for bad in numbers[(numbers < 1) | (numbers > total) | (numbers % 1 != 0)][:1]:
        raise CaseError(f"there is no number {bad:.12g} on this grid. They run from 1 to {total}.", key)
    *k, i, j = np.unravel_index(numbers.astype(int) - 1, (*counts[2:], *counts[:2]))
    return (i, counts[1] - 1 - j, *k)


def _marked(file: _Keys, key: str, counts: list[int]) -> np.ndarray:
    mask = np.zeros(counts, bool)
    mask[_places(file, key, counts)] = True
    return mask


def _supports_and_loads(file: _Keys, shape: list[int]) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    nodes, axes = [n + 1 for n in shape], "XYZ"[: len(shape)]
    for key in ("FXTR_NODE_Z", "LOAD_NODE_Z"):
        if len(shape) == 2 and len(file.numbers(key)):
            raise CaseError("a 2D problem has no z direction. Remove the line, or set NUM_ELEM_Z.", key)
    held = np.stack([_marked(file, f"FXTR_NODE_{axis}", nodes) for axis in axes], axis=-1)
    forces = np.zeros(held.shape)
    for component, axis in enumerate(axes):
        places, values = _places(file, f"LOAD_NODE_{axis}", nodes), file.numbers(f"LOAD_VALU_{axis}")
        if len(values) != len(places[0]):
            raise CaseError(
                f"has {len(values)} values for the {len(places[0])} nodes of LOAD_NODE_{axis}. "
                "Give one for each node; v@n repeats v.",
                f"LOAD_VALU_{axis}",
            )
        forces[..., component][places] = values  # of a node loaded twice, the last counts
    if not forces.any():
        raise CaseError("no node carries a load. Give LOAD_NODE_Y and LOAD_VALU_Y, say.", "LOAD_NODE")
    if (forces * ~held).any():
        forces *= ~held  # ToPy ignores these, where a case would refuse them

    supports = [
        {"where": where, "fix": [axis.lower() for axis, on in zip(axes, pattern, strict=True) if on]}
        for pattern in np.unique(held[held.any(axis=-1)], axis=0)
        for where in _regions((held == pattern).all(axis=-1))
    ]
    loads = [
        {"where": where, "force_per_node": (force + 0.0).tolist()}
        for force in np.unique(forces[forces.any(axis=-1)], axis=0)
        for where in _regions((forces == force).all(axis=-1))
    ]
    return supports, loads


def _regions(mask: np.ndarray, of_elements: bool = False) -> Iterator[str]:
    """Conditions for boxes that together hold exactly the marked nodes or elements."""
    left = mask.copy()
    for first in np.argwhere(mask):
        if not left[tuple(first)]:
            continue
        box = [slice(i, i + 1) for i in first]
        for axis, start in enumerate(first):
            along = left[(*box[:axis], slice(start, None), *box[axis + 1 :])]
            full = np.moveaxis(along, axis, 0).reshape(along.shape[axis], -1).all(axis=1)
            box[axis] = slice(start, start + np.append(full, False).argmin())
        left[tuple(box)] = False
        ends = [(side.start, side.stop - (not of_elements)) for side in box]
        yield " and ".join(
            f"{name} == {low}" if low == high else f"{low} <= {name} <= {high}"
            for name, (low, high) in zip("xyz", ends, strict=False)
        )


def _penalty(file: _Keys, iterations: int) -> float | list[list[float]]:
    """The exponent rises after iteration P_HOLD + 1 and every P_CON further, while it stays below P_MAX."""
    stages = [[1, file.number("P_FAC")]]
    if all(key in file for key in ("P_HOLD", "P_INCR", "P_CON", "P_MAX")):
        for first_used in count(file.whole("P_HOLD", 0) + 2, file.whole("P_CON", 1)):
            raised = round(stages[-1][1] + file.number("P_INCR"), 12)
            if first_used > iterations or not stages[-1][1] < raised < file.number("P_MAX"):
                break
            stages.append([first_used, raised])
    return stages if len(stages) > 1 else stages[0][1]


def _differences(file: _Keys, element: str, dimension: int) -> str:
    update = [f"ETA {file.text('ETA')}"] + [f"{key} {file.text(key)}" for key in ("APPROX",) if key in file]
    if "Q_INCR" in file or ("Q_FAC" in file and file.number("Q_FAC") != 1):
        update.append("grey suppression")
    if "NUM_ITER" not in file:
        update.append("CHG_STOP")
    swaps = [f"our own update takes the place of ToPy's ({', '.join(update)})"]
    if element != OURS[dimension]:
        swaps.append(f"the stiffer {OURS[dimension]} element that of {element}")
    return f"ToPy file: {', and '.join(swaps)}."
