"""Kinds of case, importers and commands are each one module in their folder, found by its name."""

import pkgutil
from importlib import import_module
from types import ModuleType


def names(folder: str) -> list[str]:
    package = import_module(f"topopt.{folder}")
    return sorted(each.name for each in pkgutil.iter_modules(package.__path__) if each.name[0] != "_")


def load(folder: str, name: str) -> ModuleType:
    return import_module(f"topopt.{folder}.{name}")
