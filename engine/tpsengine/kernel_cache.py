"""Compiled kernels on disk, valid for exactly one state of the engine's source.

Numba's own cache looks only at a kernel's file. But the machine code also holds the constants and
kernels of other files, and pip leaves it in place on an upgrade. Here each state of the whole
source has a folder, and each compiled signature one file, so processes that compile at once or are
killed cannot leave an index that points at other code.
"""

import hashlib
import os
import pickle
import secrets
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

_ENGINE = Path(__file__).resolve().parent


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


def _source_digest() -> str | None:
    """None if the source cannot be read, as in a frozen program."""
    try:
        files = {p.relative_to(_ENGINE).as_posix(): p.read_bytes() for p in _ENGINE.rglob("*.py")}
    except OSError:
        return None
    if not files:
        return None
    return _digest(repr([(name, _digest(files[name])) for name in sorted(files)]).encode())


def _roots() -> list[Path]:
    """Where kernels may be kept, best first. No other install uses these folders."""
    own = f"tpsengine-{_digest(os.fsencode(_ENGINE))}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, own).absolute()]
    user = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    with suppress(RuntimeError):  # there is no home folder
        user = user or str(Path.home() / ".cache")
    roots = [_ENGINE / "__pycache__" / "kernels"]
    return [*roots, Path(user, "tpsbridge", own)] if user and Path(user).is_absolute() else roots


_SOURCE = _source_digest()
_FOLDERS = [root / _SOURCE for root in _roots()] if _SOURCE else []


def writable_folder() -> Path | None:
    """Where a kernel that is compiled now would be kept."""
    for folder in _FOLDERS:
        with suppress(OSError):
            _store(folder / ".probe", b"")
            (folder / ".probe").unlink()
            return folder
    return None


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """Stands in for a Numba function's cache. With no folder to write to, nothing is kept."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        # The digest of the source says nothing of other packages, or of what a closure holds.
        self._keeps = function.__module__.startswith("tpsengine.") and not function.__closure__

    def load_overload(self, signature: Any, context: Any) -> Any:
        # All that finished code needs. `context.refresh()` would load the whole compiler.
        rtsys.initialize(context)
        name = self._file_name(signature, context.codegen())
        for folder in _FOLDERS if self._keeps else ():
            try:
                checksum, _, data = (folder / name).read_bytes().partition(b"\n")
            except OSError:
                continue
            if checksum == _digest(data).encode():
                stored_for, payload = pickle.loads(data)
                if stored_for == signature:
                    return compiler.CompileResult._rebuild(context, *payload)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # If the source changed under this process, the kernel may be of both states.
        if not self._keeps or compiled.library.has_dynamic_globals or _source_digest() != _SOURCE:
            return
        data = serialize.dumps((signature, compiled._reduce()))
        name = self._file_name(signature, compiled.codegen)
        for folder in _FOLDERS:
            with suppress(OSError):
                _store(folder / name, _digest(data).encode() + b"\n" + data)
                return

    def _file_name(self, signature: Any, codegen: Any) -> str:
        tools = sys.version, numba.__version__, np.__version__, codegen.magic_tuple()
        checks = os.environ.get("NUMBA_BOUNDSCHECK")
        key = repr((self._name, signature, tools, checks))
        return f"{self._name.rpartition('.')[2]}-{_digest(key.encode())}"


def _store(path: Path, data: bytes) -> None:
    """The first kernel of a new source removes those of earlier ones."""
    if not path.parent.is_dir():
        path.parent.mkdir(parents=True, exist_ok=True)
        for other in path.parent.parent.iterdir():
            if other != path.parent:
                shutil.rmtree(other, ignore_errors=True)
    draft = path.with_name(f".{secrets.token_hex(8)}")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
