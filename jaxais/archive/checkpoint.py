"""A run's state on disk: whose it is, and when to write it.

A run is known by digests of its arguments and its trace. A trace cannot see into Python callbacks, and it changes when
jaxais or JAX does. In both cases the run is *in doubt*, and must show that it computes the values that it did before.
"""

import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import jax

from jaxais._jax import staging
from jaxais._jax.fingerprints import on_host
from jaxais.archive import container, identity, naming
from jaxais.archive.naming import Arrays
from jaxais.core import checks
from jaxais.core.module import PyTree

Contents = tuple[Arrays, dict[str, Any]]  # the arrays, and notes that JSON can hold

_SECONDS_BETWEEN_WRITES = 2.0
_WORK_PER_WRITE = 20  # a large state is written less often, so that writing takes a twentieth of the time
_DERIVED = "log_density", "start"  # arguments whose digests depend on the software: a trace, and Cholesky factors
_PROBE = "probe/"


def checked_path(path: Any, arguments: PyTree, mesh: Any = None) -> Path | None:
    """A user's `checkpoint`."""
    if path is None:
        return None
    if not staging.is_alone(arguments):
        raise ValueError("checkpoint cannot be used under jit, vmap or study. Give it to the outermost study or run.")
    if mesh is not None and mesh.is_multi_process:
        raise ValueError("checkpoint cannot be used with a mesh that spans several processes.")
    path = container.checked_path("checkpoint", path)
    container.require_writable(path)
    return path


class Checkpoint:
    """Holds arrays by name. Opening one that belongs to another run is an error.

    Args:
        caller: "run", "sample" or "study".
        arguments: for each of the caller's arguments by name, a number or a digest.
        program: the whole computation.
        rest: what must have changed if `program` has and `arguments` have not.

    Attributes:
        saved: the arrays that the file held when it was opened, if there was one.
        header: the header that it had then.
        is_in_doubt: whether the run has yet to show that it is the file's.
    """

    def __init__(self, path: Path, caller: str, arguments: dict[str, Any], program: identity.Trace, rest: str) -> None:
        self._path, self._rest, self._has_warned = path, rest, False
        self._due = time.monotonic() + _SECONDS_BETWEEN_WRITES
        self._identity: dict[str, Any] = {
            "caller": caller,
            "arguments": arguments | {"jax_enable_x64": bool(jax.enable_x64.value)},
            "program": program.digest,
            "software": identity.software(),
        }
        self._other_software: str | None = None  # what wrote the file, if its digests cannot be compared
        self.header, self.saved = container.read(path, "checkpoint") if path.exists() else ({}, {})
        if self.saved:
            self._compare(self.header)
        self.is_in_doubt = bool(self.saved) and (program.calls_python or self._other_software is not None)
        self._probe = {name: array for name, array in self.saved.items() if name.startswith(_PROBE)}

    @property
    def is_old(self) -> bool:
        """Whether it lists its arrays by position, as versions 1 and 2 of the format do."""
        return "parts" in self.header

    def note_the_first(self, outcome: PyTree) -> None:
        """Keep the *probe*, unless there is one: some of the numbers that the first piece of work gave."""
        self._probe = self._probe or {_PROBE + name: values for name, values in identity.probe(outcome).items()}

    def confirm_by_the_first(self, outcome: PyTree) -> None:
        """Settle a doubt by the first piece of work, which has been done again."""
        stored = {name.removeprefix(_PROBE): values for name, values in self._probe.items()}
        self.settle(identity.matches(identity.probe(outcome), stored))

    def settle(self, is_same: bool, consequence: str | None = None) -> None:
        """End the doubt, by whether the run has given the values that it gave before."""
        if not is_same:
            is_target = consequence is not None or not self._other_software
            self.refuse(
                f"log_density, {'which' if self._other_software else 'whose Python code'} now returns other values"
                if is_target
                else "the outcome of the first piece of work, so the start, the sampler or the target"
            )
        self.is_in_doubt = False
        if self._other_software:
            consequence = consequence or (
                "Its first piece of work was repeated and gave the same outcome, so the run resumes. A change to the "
                "sampler or the target that does not affect that work cannot be detected."
            )
            writers = f"was written by {self._other_software}, and this is {identity.software()}"
            checks.warn(f"The checkpoint {self._path} {writers}. {consequence}", RuntimeWarning)

    def keep_a_copy(self) -> Path:
        """Of the file as it is, beside it."""
        copy = self._path.with_name(f"{self._path.name}.version_{self.header['version']}")
        return shutil.copy2(self._path, copy)  # type: ignore[return-value]

    def restored(self, like: PyTree) -> PyTree:
        """What was saved, in the structure and types of `like`."""
        kinds = naming.named(like)
        if not naming.fits(self.saved, kinds) or self.saved.keys() - kinds.keys() - self._probe.keys():
            self.refuse("the shapes of the state")
        return jax.tree.unflatten(jax.tree.structure(like), naming.restored(self.saved, kinds))

    def offer(self, contents: Callable[[], Contents], *, is_last: bool = False) -> None:
        """Write the contents if it is time. If the disk refuses, the file stays as it was, and the run goes on."""
        if (began := time.monotonic()) < self._due and not is_last:
            return
        arrays, notes = contents()
        try:
            arrays = {name: on_host(array) for name, array in arrays.items()}
            container.write(self._path, "checkpoint", self._identity | notes, arrays | self._probe)
        except OSError as error:
            if not self._has_warned:
                checks.warn(
                    f"The checkpoint {self._path} could not be written ({error}). The run goes on and will try again. "
                    "If it is stopped, it will resume from the last checkpoint that was written.",
                    RuntimeWarning,
                )
            self._has_warned = True
        now = time.monotonic()
        self._due = now + max(_SECONDS_BETWEEN_WRITES, _WORK_PER_WRITE * (now - began))

    def _compare(self, old: dict[str, Any]) -> None:
        new = self._identity
        if old["caller"] != new["caller"]:
            self.refuse(f"the function, which was {old['caller']} and is now {new['caller']}")
        if (old["arguments"], old["program"]) == (new["arguments"], new["program"]):
            return
        self._other_software = old["software"] if old["software"] != new["software"] else None
        changes = []
        for name in new["arguments"] | old["arguments"]:
            was, now = old["arguments"].get(name), new["arguments"].get(name)
            if was != now and not (name in _DERIVED and self._other_software):
                changes.append(
                    name if isinstance(was, str) or isinstance(now, str) else f"{name} (was {was}, now {now})"
                )
        if changes or not self._other_software:
            self.refuse(", ".join(changes) or self._rest)

    def refuse(self, difference: str) -> NoReturn:
        """Raise the error of a file that belongs to another run."""
        writer = f"; it was written by {self._other_software}" if self._other_software else ""
        raise ValueError(
            f"checkpoint {self._path} belongs to another run. What differs: {difference}{writer}. It was left as it "
            "is. To resume it, repeat the call that wrote it. To start a new run, give another path."
        )
