"""Guards against a user's own module standing in for one of our two plainly named packages."""

import sys
from importlib.util import find_spec
from pathlib import Path


class HiddenPackage(ImportError):
    pass


def require_own_packages() -> None:
    home = Path(__file__).resolve().parent.parent
    for name in ("fem", "solvers"):
        loaded = sys.modules.get(name)
        spec = None if loaded else find_spec(name)
        found = getattr(loaded, "__file__", None) or (spec and spec.origin)
        if found and Path(found).resolve().parent != home / name:
            raise HiddenPackage(
                f"{found} hides topopt's own package '{name}'. Rename it, or run from another folder."
            )
