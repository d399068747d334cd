"""The file behind saved results and checkpoints: a ZIP of one JSON header and NumPy arrays, replaced atomically."""

import json
import math
import os
import stat
import struct
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any, BinaryIO, NoReturn

import numpy as np

from jaxais.core import atomic

VERSION = 3
_HEADER = "jaxais.json"
_HOW_TO_OPEN = {"result": "Open it with jaxais.load.", "checkpoint": "Resume it by passing it as checkpoint=."}
_DAMAGED = "is truncated or damaged"
_END_RECORD = struct.Struct("<4s6xH10x")  # of a ZIP: its signature, and the number of members
_PIECE, _LARGE = 1 << 24, 1 << 20  # bytes
_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH

PathLike = str | os.PathLike[str]


def checked_path(name: str, path: Any) -> Path:
    """A user's path, with `~` and links followed."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be the path of a file, not a {type(path).__name__}.")
    path = Path(os.path.realpath(os.path.expanduser(path)))
    if path.exists() and not path.is_file():
        raise ValueError(f"{name} must be the path of a file, but {path} is a directory or a device.")
    return path


def read(path: Path, holds: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a file that `holds` a "result" or a "checkpoint". Every checksum is verified."""
    with path.open("rb") as file:
        start, names = file.read(64), []
        try:
            with zipfile.ZipFile(file) as archive:
                names = archive.namelist()
                _require_whole_directory(file, names)
                header = json.loads(archive.read(_HEADER))
                is_known = header["version"] <= VERSION and header["holds"] == holds
                wanted = [name for name in names if name != _HEADER and is_known]
                arrays = {name.removesuffix(".npy"): _read_array(archive, name) for name in wanted}
        except MemoryError:  # every size has been checked against the file, so the machine is at fault
            raise
        except Exception:  # damage reaches ZIP's, JSON's and NumPy's parsers, which each have errors of their own
            is_ours = _HEADER.encode() in start or _HEADER in names
            state = _DAMAGED if is_ours else "is not a jaxais file" if start else "is empty"
            raise _refusal(path, state) from None
    if header["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, and this jaxais reads up to {VERSION}. Upgrade jaxais."
        )
    if header["holds"] != holds:
        raise ValueError(f"{path} holds a {header['holds']}, not a {holds}. {_HOW_TO_OPEN.get(header['holds'], '')}")
    return header, _Members(path, arrays)


def _refusal(path: Path, state: str = _DAMAGED) -> ValueError:
    return ValueError(f"{path} {state}. It was left as it is: move it away, or give another path.")


class _Members(dict[str, np.ndarray]):
    """A file's arrays. Its header names only those that were written, so a missing one is damage."""

    def __init__(self, path: Path, arrays: dict[str, np.ndarray]) -> None:
        super().__init__(arrays)
        self._path = path

    def __missing__(self, name: str) -> NoReturn:
        raise _refusal(self._path)


def _require_whole_directory(file: BinaryIO, names: list[str]) -> None:
    """A ZIP directory has no checksum, and a wrong length in one entry hides the next. Its last record counts them."""
    file.seek(-_END_RECORD.size, os.SEEK_END)
    signature, count = _END_RECORD.unpack(file.read())
    if signature == b"PK\5\6" and count != min(len(set(names)), 0xFFFF):
        raise zipfile.BadZipFile


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """NumPy allocates whatever shape a member declares, so that is first compared with the bytes that are there."""
    with archive.open(name) as member:
        is_first_format = np.lib.format.read_magic(member) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_format else np.lib.format.read_array_header_2_0
        with warnings.catch_warnings(action="ignore"):  # of a header that it cannot parse as it stands
            shape, _, dtype = read_header(member)
        size = sum(map(len, iter(lambda: member.read(_PIECE), b"")))  # reaching the end verifies the checksum
    if size != math.prod(shape) * dtype.itemsize:
        raise zipfile.BadZipFile
    with archive.open(name) as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def require_writable(path: Path) -> None:
    """Fail now, before the work, where `write` would for want of a directory or of permission."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no directory {path.parent}.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its directory is read-only.")


def require_unprotected(path: Path) -> None:
    """Refuse a read-only file, which a rename would replace all the same. So would an administrator's write."""
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & _WRITE_BITS):
        raise PermissionError(f"{path} is read-only. It was left as it is: make it writable, or give another path.")


def write(path: Path, holds: str, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Atomically, with the old file's permissions."""
    require_unprotected(path)
    text = json.dumps({"version": VERSION, "holds": holds} | header, indent=1)

    def fill(file: BinaryIO) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(_HEADER, text)
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    _write_array(member, np.asarray(array))

    atomic.write(path, fill)


def _write_array(member: IO[bytes], array: np.ndarray) -> None:
    """NumPy would copy the numbers twice on their way into a ZIP, which shows if they are many."""
    if array.nbytes >= _LARGE and array.flags.c_contiguous and array.dtype.kind in "biuf":
        np.lib.format.write_array_header_1_0(member, np.lib.format.header_data_from_array_1_0(array))
        member.write(array.reshape(-1).view(np.uint8).data)
    else:
        np.lib.format.write_array(member, array, allow_pickle=False)
