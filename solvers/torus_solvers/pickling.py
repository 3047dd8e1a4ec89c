"""Pickling and copying of immutable objects.

Models and solutions expose their dictionaries as read-only views (`MappingProxyType`), which
Python cannot pickle by itself. Importing this module teaches the whole process how.
"""

import copyreg
from dataclasses import fields
from types import MappingProxyType
from typing import Any


def _read_only_view(entries: dict[Any, Any]) -> "MappingProxyType[Any, Any]":
    """Rebuild a view. A pickle can name this function, but cannot name the view's type."""
    return MappingProxyType(entries)


copyreg.pickle(MappingProxyType, lambda view: (_read_only_view, (dict(view),)))


class PickledWithoutCaches:
    """A base for dataclasses that are pickled and copied without their caches.

    Cached properties are left out. A field named `cache` is a cache too, and comes back empty.
    """

    def __getstate__(self) -> dict[str, Any]:
        names = [field.name for field in fields(self)]  # type: ignore[arg-type]
        return {name: {} if name == "cache" else getattr(self, name) for name in names}
