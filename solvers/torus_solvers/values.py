"""Pickling and copying of immutable values."""

import copyreg
from dataclasses import fields
from types import MappingProxyType
from typing import Any


def _view(entries: dict[Any, Any]) -> Any:
    return MappingProxyType(entries)


copyreg.pickle(MappingProxyType, lambda view: (_view, (dict(view),)))


class Value:
    """A dataclass that is pickled without its cached properties, and with `kept` empty."""

    def __getstate__(self) -> dict[str, Any]:
        names = [one.name for one in fields(self)]  # type: ignore[arg-type]
        return {name: {} if name == "kept" else getattr(self, name) for name in names}
