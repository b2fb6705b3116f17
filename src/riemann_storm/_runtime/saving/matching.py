"""Which entry of a checkpoint belongs to which parameter."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..setup.groups import Group

# DistributedDataParallel and torch.compile add these to a name.
_WRAPPERS = re.compile(r"(?<![^.])(module|_orig_mod)\.")


class Entry(NamedTuple):
    """One saved parameter."""

    #: Its key in the checkpoint's state.
    key: Any
    layout: dict[str, Any]
    #: The layout was saved as text, as it is from version 3 on.
    is_text: bool


def entries_for(
    saved_groups: Sequence[Mapping[str, Any]], groups: list[Group]
) -> list[list[Entry]]:
    """Return the entry of each parameter of each group.

    If both sides have the same names, those decide. Otherwise the order does, as in torch.
    """
    entries = [_entries(saved) for saved in saved_groups]
    saved_names, names = _names(saved_groups), _names([group.options for group in groups])
    flat = [entry for own in entries for entry in own]
    if sorted(saved_names) == sorted(names) and len(set(names)) == len(flat):
        by_name = dict(zip(saved_names, flat, strict=True))
        return [[by_name[name] for name in _names([group.options])] for group in groups]
    for own, group in zip(entries, groups, strict=True):
        require_same(f"the size of group {group.index}", len(own), len(group.parameters))
    known = set(saved_names)
    for old, new in zip(saved_names, names, strict=False):
        if new in known:
            require_same(f"the parameter in the place of {new}", old, new)
    return entries


def _names(groups: Sequence[Mapping[str, Any]]) -> list[str]:
    return [_WRAPPERS.sub("", name) for group in groups for name in group.get("param_names") or ()]


def _entries(saved: Mapping[str, Any]) -> list[Entry]:
    is_text = isinstance(saved["layout"], str)
    layouts, keys = json.loads(saved["layout"]) if is_text else saved["layout"], saved["params"]
    # torch.distributed.checkpoint has names as keys, and lists them in the receiver's order.
    if set(keys) == set(saved.get("param_names") or ()):
        keys = saved["param_names"]
    return [Entry(key, layouts[position], is_text) for position, key in enumerate(keys)]


def require_same(what: str, saved: object, live: object) -> None:
    if saved != live:
        raise ValueError(
            f"The checkpoint does not fit: {what} was {saved}, and is now {live}. Build the model "
            "and the optimizer as in the run that saved it, with the same layers constrained."
        )
