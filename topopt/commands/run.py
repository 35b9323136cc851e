import sys
from pathlib import Path
from typing import Annotated

import typer

from topopt.commands._options import CaseArgument, Json, Out, Quiet, Settings, Threads


def run(
    case: CaseArgument,
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="The optimizer, such as oc or mma.")
    ] = None,
    settings: Settings = None,
    out: Out = None,
    as_json: Json = False,
    quiet: Quiet = False,
    threads: Threads = None,
) -> None:
    """Optimize a case, and write the design, its pictures and its history."""
    from topopt import runner
    from topopt.case import Case, parse_settings
    from topopt.progress import ShownProgress, WarningsOnly

    loaded = Case.load(case, parse_settings(settings or []))
    folder = out or Path("outputs", loaded.name)
    progress = WarningsOnly() if quiet else ShownProgress()
    result = runner.run(loaded, method=method, out=folder, threads=threads, progress=progress)
    if as_json:
        print(result.to_json(), end="")
    elif not quiet:
        print(f"{result.summary()}\nWritten to {folder}")
    if result.exit_status and (as_json or quiet):
        print(result.summary(), file=sys.stderr)
    raise typer.Exit(result.exit_status)
