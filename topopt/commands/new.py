from pathlib import Path
from typing import Annotated

import typer

from topopt.errors import CaseError
from topopt.shipped import locate
from topopt.text import read_text


def new(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The case file to write.")],
    source: Annotated[
        str, typer.Option("--from", metavar="CASE", help="A shipped case, or a file to copy or convert.")
    ] = "cantilever",
) -> None:
    """Write a commented case to start from, or convert another program's file."""
    from topopt.case import Case

    file = file if file.suffix else file.with_name(f"{file.name}.toml")
    if file.suffix.lower() != ".toml":
        raise CaseError("a case file must end in .toml. Choose another name.", file=str(file))
    path, case = locate(source), Case.load(source)
    if path.suffix.lower() == ".toml":
        text = read_text(path)
    else:
        remarks = " ".join(f"Converted from {path.name}.".split()), *(" ".join(n.split()) for n in case.notes)
        text = "".join(f"# {remark}\n" for remark in remarks) + case.to_toml()
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with open(file, "x", encoding="utf-8") as stream:
            stream.write(text)
    except OSError as error:
        raise CaseError(f"is not written: {error.strerror}. Choose another name.", file=str(file)) from None
    print(f"Written {file}. Edit it, then: topopt run {file}")
