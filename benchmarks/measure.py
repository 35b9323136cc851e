"""What the benchmarks share: running a program on its own, and printing a table."""

import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple

TOPOPT = [sys.executable, "-m", "topopt"]


class Measured(NamedTuple):
    stdout: str
    stderr: str
    seconds: float
    peak_gb: float


def measure(command: Sequence[object], environment: Mapping[str, str] | None = None) -> Measured:
    """Run a command to its end in a process of its own, which must succeed."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        began = time.perf_counter()
        words = [str(each) for each in command]
        # Without its bytecode, an editable install would be parsed anew in every run.
        variables = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", **(environment or {})}
        process = subprocess.Popen(words, stdout=out, stderr=err, env=variables)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        out.seek(0)
        err.seek(0)
        if process.returncode:
            raise RuntimeError(f"{' '.join(words)} ended with status {process.returncode}:\n{err.read()}")
        peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Measured(out.read(), err.read(), seconds, peak_bytes / 1e9)


def best_of(count: int, task: Callable[[], object]) -> float:
    seconds = []
    for _ in range(count):
        began = time.perf_counter()
        task()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def medians_in_turn(rounds: int, tasks: Mapping[str, Callable[[], float]]) -> dict[str, float]:
    """Each task's median figure. They take turns, so that a slow spell of the machine falls on all alike."""
    found = [{name: task() for name, task in tasks.items()} for _ in range(rounds)]
    return {name: median(each[name] for each in found) for name in tasks}


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """As Markdown, ready for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |"
        )
    print(flush=True)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return f"{os.cpu_count()} cores of {names[0].partition(': ')[2] if names else platform.processor()}"
