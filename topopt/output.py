"""The output folder: found unusable before the work, and never left half written."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from topopt.errors import CaseError


def require_usable(folder: Path) -> None:
    """Check, without creating it, that results can go into this folder and would destroy nothing."""
    existing = next(each for each in (folder, *folder.absolute().parents) if os.path.lexists(each))
    try:
        with tempfile.TemporaryDirectory(dir=existing, prefix=".topopt-"):
            pass
    except OSError as error:
        raise CaseError(
            f"cannot write in {existing} ({error.strerror}). Choose another folder.", "--out"
        ) from None
    if (folder / "case.toml").exists() and not (folder / "result.json").exists():
        raise CaseError(
            f"{folder / 'case.toml'} is not from a run, and would be overwritten. Choose another folder.",
            "--out",
        )


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """A staging folder, whose files move into `folder` once they are all complete."""
    require_usable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".topopt-") as staging:
        yield Path(staging)
        for path in sorted(Path(staging).iterdir(), reverse=True):
            os.replace(path, folder / path.name)


@contextmanager
def replacing_file(file: Path) -> Iterator[Path]:
    """A staged path of the same name, which takes the file's place once it is complete."""
    try:
        if file.is_dir():
            raise IsADirectoryError(0, "it is a folder")
        file.parent.mkdir(parents=True, exist_ok=True)
        staging = tempfile.TemporaryDirectory(dir=file.parent, prefix=".topopt-")
    except OSError as error:
        raise CaseError(
            f"cannot be written ({error.strerror}). Choose another name.", file=str(file)
        ) from None
    with staging as folder:
        yield Path(folder, file.name)
        os.replace(Path(folder, file.name), file)
