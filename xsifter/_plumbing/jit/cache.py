"""Where compiled code is kept.

numba's own cache renews a function only when that function's file changes, which leaves its callers
stale. Here each file of the cache is named by all that went into it: the function, whatever it calls
or reads, the types of its arguments, the compiler and the processor. So no file is ever rewritten,
and any number of processes and installations can share one folder.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target

from xsifter._plumbing.errors import InputError

Code = TypeVar("Code")

_COMPILER = ("allocation", "lowering", "machine_code")  # the modules that shape the code


@cache
def cache_folder() -> Path | None:
    """Return where compiled code is kept, or None if nowhere can be written and each run must compile.

    That is under ``$NUMBA_CACHE_DIR``, beside the source, or for a read-only install in the user's cache.
    """
    for folder in _cache_folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def _cache_folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "xsifter")
    yield Path(__file__).parent / "__pycache__"
    import platformdirs

    yield platformdirs.user_cache_path("xsifter") / "compiled"


def name_of(function: Dispatcher, types: Sequence[Any]) -> str:
    """Return the name of a function's code for these types of arguments: of its file and of its symbol."""
    whole = _fingerprint(function), [_describe_type(kind) for kind in types], _tools()
    return f"{function.py_func.__name__}_{hashlib.sha256(repr(whole).encode()).hexdigest()[:24]}"


def is_kept(name: str) -> bool:
    """Return whether some process has made this code."""
    folder = cache_folder()
    return folder is not None and (folder / f"{name}.nbc").exists()


def is_claimed(name: str) -> bool:
    """Return whether some process has made this code, or is making it now."""
    from xsifter._plumbing.disk import locked

    if (folder := cache_folder()) is None or is_kept(name):
        return folder is not None
    try:
        with locked(folder / f"{name}.lock", wait=False):
            return False
    except InputError:
        return True


def kept(name: str, make: Callable[[], Code]) -> Code:
    """Return the code of this name. Of the processes that lack it, one makes it while the rest wait."""
    if (folder := cache_folder()) is None:
        return make()
    path = folder / f"{name}.nbc"
    if (code := _read(path)) is None:
        from xsifter._plumbing.disk import locked

        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):  # Without the lock it is only compiled twice.
                stack.enter_context(locked(path.with_suffix(".lock"), wait=True))
            if (code := _read(path)) is None:
                code = make()
                _write(path, code)
    return code


def _read(path: Path) -> Any:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, body = content[:32], content[32:]
    return pickle.loads(body) if hashlib.sha256(body).digest() == digest else None


def _write(path: Path, code: Any) -> None:
    body, scratch = serialize.dumps(code), path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        with contextlib.suppress(OSError):  # A full disk costs the next run its compilation, and no more.
            scratch.write_bytes(hashlib.sha256(body).digest() + body)
            scratch.replace(path)
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


@cache
def _tools() -> str:
    own = [Path(__file__).with_name(f"{name}.py").read_bytes() for name in _COMPILER]
    versions = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
    target = cpu_target.target_context.codegen().magic_tuple(), numba.config.BOUNDSCHECK
    return hashlib.sha256(repr((own, versions, target)).encode()).hexdigest()


@cache
def _fingerprint(compiled: Dispatcher) -> str:
    """Return a digest of a function's code and of every global that it uses, at any depth of calls."""
    function, parts = compiled.py_func, list[object]()
    for code in _code_objects(function.__code__):
        constants = [value for value in code.co_consts if not isinstance(value, CodeType)]
        used = [function.__globals__.get(name) for name in code.co_names]
        parts += [code.co_code, constants, code.co_names, [_describe(v) for v in used if v is not compiled]]
    whole = function.__module__, function.__qualname__, function.__defaults__, parts
    return hashlib.sha256(repr(whole).encode()).hexdigest()


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _code_objects(inner)


def _describe(value: Any) -> object:
    """Return what compiled code bakes in of a global."""
    if isinstance(value, Dispatcher):
        return _fingerprint(value)
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, ModuleType) or callable(value):
        name = getattr(value, "__module__", ""), getattr(value, "__name__", "")
        return name, getattr(value, "_fields", ())
    return repr(value)


def _describe_type(kind: Any) -> object:
    """Return a numba type with the homes and fields of its named tuples, which its own name leaves out."""
    if isinstance(kind, numba.types.BaseTuple):
        return _describe(getattr(kind, "instance_class", None)), [_describe_type(part) for part in kind]
    if isinstance(kind, numba.types.ListType):
        return [_describe_type(kind.item_type)]
    return str(kind)
