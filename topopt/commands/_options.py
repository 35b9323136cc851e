"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

CaseArgument = Annotated[str, typer.Argument(metavar="CASE", help="A shipped case's name, or a case file.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in design.radius=3. Repeatable."),
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write.  [default: outputs/<case>]")]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON on stdout.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Print only warnings and errors.")]
Threads = Annotated[int | None, typer.Option(metavar="N", help="Threads to use.  [default: every core]")]
