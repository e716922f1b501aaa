"""The names of a ground set's items."""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeGuard

from torch import Tensor

from torchdpp.errors import InputError


class ItemIds(Sequence[str]):
    """Distinct texts, in the order of the items. They never change, so the copies of a model share them."""

    def __init__(self, ids: Any) -> None:
        if not isinstance(ids, Iterable) or isinstance(ids, str | Mapping | set | frozenset):
            raise InputError(f"ids must be a list of texts, one for each item, not {type(ids).__name__}")
        given = list(ids)
        for name in given:
            if not isinstance(name, str):
                raise InputError(f"ids must be text, so that none is taken for an index, but one is {name!r}")
        self._ids = tuple(map(str, given))
        self.positions = {name: index for index, name in enumerate(self._ids)}
        if len(self.positions) < len(self._ids):
            twice = next(name for index, name in enumerate(self._ids) if self.positions[name] != index)
            raise InputError(f"ids must differ, but {twice!r} names two items")

    @cached_property
    def as_json(self) -> str:
        """One text is saved and read far faster than a million."""
        return json.dumps(self._ids)

    def __getitem__(self, index: Any) -> Any:
        return self._ids[index]

    def __len__(self) -> int:
        return len(self._ids)

    def __iter__(self) -> Iterator[str]:
        return iter(self._ids)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self.positions

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ItemIds | list | tuple) and self._ids == tuple(other)

    def __hash__(self) -> int:
        return hash(self._ids)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ItemIds":
        return self

    def __repr__(self) -> str:
        return repr(self._ids) if len(self) <= 20 else f"({', '.join(map(repr, self._ids[:20]))}, ...)"


def holds_text(items: object) -> TypeGuard[Collection[Any]]:
    if isinstance(items, Tensor | Mapping) or not isinstance(items, Collection) or getattr(items, "ndim", 1) != 1:
        return False
    return any(isinstance(item, str) for item in items)
