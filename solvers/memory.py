"""State that outlives an iteration, and so must outlive a checkpoint.

An object names such attributes in a class attribute, `remembered = ("stage", "guess")`. A subclass adds to
its bases' names, and a property with a setter will do. The values are None, numbers, text, arrays, lists,
tuples and str-keyed dicts, or further objects. Those are restored in place, and one that names nothing is
taken to have no state.
"""

from typing import Any

import numpy as np

PLAIN = (type(None), bool, int, float, str, np.ndarray, np.generic)
UNSTORABLE = (complex, set, frozenset, np.random.Generator)


class Fields(dict[str, Any]):
    """What one object remembers."""


class Memory:
    """A method's own state: these fields as they begin, or as they were `saved`."""

    def __init__(self, saved: Fields | None, **fields: Any) -> None:
        vars(self).update(fields, remembered=tuple(fields))
        if saved is not None:
            restore(self, saved)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self.remembered:
            raise AttributeError(f"{name} would not be remembered. Give it when the Memory is made.")
        vars(self)[name] = value


def snapshot(value: Any, seen: set[int] | None = None) -> Any:
    """The state as plain data. Arrays are not copied, so store it before the run goes on."""
    seen = set() if seen is None else seen
    if isinstance(value, PLAIN):
        return value
    if isinstance(value, list | tuple):
        items = [snapshot(each, seen) for each in value]
        return items if isinstance(value, list) else tuple(items)
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return value if isinstance(value, Fields) else _each(value, seen)
    names = _names(value)
    if not names and (isinstance(value, UNSTORABLE) or hasattr(value, "__getitem__")):
        raise TypeError(f"this {type(value).__name__} cannot be remembered. Use arrays, lists or str keys.")
    if id(value) in seen:  # reached before, by another way
        return Fields()
    seen.add(id(value))
    return Fields(_each({name: getattr(value, name) for name in names}, seen))


def _each(values: dict[str, Any], seen: set[int]) -> dict[str, Any]:
    return {key: snapshot(each, seen) for key, each in values.items()}


def restore(current: Any, saved: Any) -> Any:
    """The value that takes the place of `current`: the same object where it is one, and else the saved data.

    A field that the snapshot lacks stays as it is, and one that no longer exists is passed over. So a later
    version, which remembers more or less, still opens an earlier checkpoint.
    """
    if isinstance(saved, Fields):
        if saved and isinstance(current, PLAIN):
            raise TypeError(f"no object is there to take {', '.join(saved)}. Create it in __init__.")
        for name in filter(saved.__contains__, _names(current)):
            value = restore(old := getattr(current, name), saved[name])
            if value is not old or getattr(getattr(type(current), name, None), "fset", None):
                setattr(current, name, value)
        return current
    if isinstance(saved, dict):  # in place, as lists are, since another object may hold the same one
        known = current if isinstance(current, dict) else {}
        entries = {key: restore(known.get(key), each) for key, each in saved.items()}
        entries |= {key: each for key, each in known.items() if _names(each) and key not in saved}
        known.clear()
        known.update(entries)
        return known
    if isinstance(saved, list | tuple):
        olds = list(current) if isinstance(current, list | tuple) else []
        items = [restore(olds[i] if i < len(olds) else None, each) for i, each in enumerate(saved)]
        if any(isinstance(each, Fields) for each in saved):
            items += olds[len(items) :]
            if list(map(id, items)) == list(map(id, olds)):
                return current
        if isinstance(current, list):
            current[:] = items
            return current
        return getattr(current, "_make", type(saved))(items)
    return saved


def _names(value: Any) -> list[str]:
    if isinstance(value, Memory):
        return list(value.remembered)
    declared = (vars(each).get("remembered", ()) for each in reversed(type(value).__mro__))
    return list(dict.fromkeys(name for names in declared for name in names))
