"""The public signatures as promised, and the changes to them that would break a user's program."""

import json
from pathlib import Path

from tools import surface

PATH = Path(__file__).with_name("public_api.json")
Snapshot = dict[str, list[str] | None]


def current() -> Snapshot:
    found: Snapshot = {f"jaxais {name} {flag}": None for name, flags in surface.flags().items() for flag in flags}
    for module in surface.MODULES:
        for entry in surface.entries(module):
            found[f"{module}.{entry.name}"] = entry.parameters
            found |= {f"{module}.{entry.name}.{member.name}": member.parameters for member in entry.members}
    return found


def promised() -> Snapshot:
    return json.loads(PATH.read_text(encoding="utf-8"))


def as_text(snapshot: Snapshot) -> str:
    return (
        "{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(snapshot[name])}" for name in sorted(snapshot)) + "\n}\n"
    )


def breaks(old: Snapshot, new: Snapshot) -> list[str]:
    found = []
    for name, before in old.items():
        if name not in new:
            found.append(f"{name} is gone")
        elif not _still_serves(before, after := new[name]):
            found.append(f"{name} took {before}, and now takes {after}")
    return found


def _still_serves(before: list[str] | None, after: list[str] | None) -> bool:
    """Every old parameter keeps its place and its default, and every new one has a default."""
    if before is None or after is None:
        return before == after
    (old_order, old), (new_order, new) = _parsed(before), _parsed(after)
    keeps_defaults = all(name in new and default in ("", new[name]) for name, default in old.items())
    asks_no_more = all(default or name in old or name.startswith("*") for name, default in new.items())
    return new_order[: len(old_order)] == old_order and keeps_defaults and asks_no_more


def _parsed(parameters: list[str]) -> tuple[list[str], dict[str, str]]:
    """The names that may be given by position, and every default."""
    names, _, defaults = zip(*(p.partition("=") for p in [*parameters, "*"]), strict=True)
    by_position = [name for name in names[: names.index("*")] if not name.startswith("**")]
    return by_position, {n: d for n, d in zip(names, defaults, strict=True) if n != "*"}
