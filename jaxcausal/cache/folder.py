"""The folder of compiled programs. It holds code that will be run, so only its owner may write to it."""

import contextlib
import contextvars
import hashlib
import os
import stat
import time
from pathlib import Path

from jaxcausal.core.files import atomic

_SUFFIX = ".program"
_MEGABYTES = 1000
_ABANDONED_SECONDS = 3600  # A draft this old was left by a process that was killed.

switched_off = contextvars.ContextVar("switched_off", default=False)  # By the command line's flag.


def location() -> Path:
    import platformdirs

    chosen = os.environ.get("JAXCAUSAL_CACHE_DIR") or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if chosen and "://" not in chosen:
        return Path(chosen).expanduser()
    return platformdirs.user_cache_path("jaxcausal", appauthor=False)


def is_wanted() -> bool:
    return not switched_off.get() and os.environ.get("JAXCAUSAL_NO_CACHE", "") in ("", "0")


def limit() -> int:
    """In bytes."""
    text = os.environ.get("JAXCAUSAL_CACHE_MB") or str(_MEGABYTES)
    if not text.isdecimal():
        raise ValueError(
            f"JAXCAUSAL_CACHE_MB must be a whole number of megabytes, such as 500; got {text!r}."
        )
    return int(text) * 10**6


def obstacle() -> str | None:
    """Why the folder cannot be used, if it cannot. This makes it."""
    programs = location() / "programs"
    try:
        programs.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        programs.mkdir(mode=0o700, exist_ok=True)
        if not _is_private(programs.stat()):
            return f"{str(programs)!r} belongs to another user, or others may write to it"
    except OSError as error:
        return f"{str(location())!r} cannot be written ({error.strerror})"
    return None if os.access(programs, os.W_OK) else f"{str(programs)!r} cannot be written"


def _is_private(status: os.stat_result) -> bool:
    """Windows has no such bits, and keeps a user's own folders private."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )


def _path(key: str) -> Path:
    return location() / "programs" / f"{key}{_SUFFIX}"


def _checksum(key: str, content: bytes) -> bytes:
    """The key is part of it, so that a whole entry under another's name is refused too."""
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    """The entry, unless it is absent, damaged or not the user's own."""
    if not is_wanted() or obstacle():
        return None
    try:
        with _path(key).open("rb") as stream:
            status = os.fstat(stream.fileno())
            if not _is_private(status) or status.st_size > limit():
                return None
            checksum, content = stream.read(32), stream.read()
        _path(key).touch()
    except OSError:
        return None
    return content if checksum == _checksum(key, content) else None


def write(key: str, content: bytes) -> None:
    """A folder that cannot be used only costs time."""
    if is_wanted() and not obstacle():
        with contextlib.suppress(OSError), atomic(_path(key)) as stream:
            os.chmod(stream.name, 0o600)
            stream.write(_checksum(key, content) + content)
        prune(limit())


def entries() -> dict[Path, os.stat_result]:
    """Ours and, unless the folder is the user's own for JAX, those of JAX's cache. The latest come first."""
    paths = [*location().glob(f"programs/*{_SUFFIX}"), *location().glob("programs/.*.part")]
    if location() != Path(os.environ.get("JAX_COMPILATION_CACHE_DIR", "")).expanduser():
        paths += location().glob(f"*-{'[0-9a-f]' * 64}-cache")
    found = {}
    for path in paths:
        with contextlib.suppress(OSError):  # Another process may be pruning too.
            found[path] = path.stat()
    return dict(sorted(found.items(), key=lambda entry: -entry[1].st_mtime))


def prune(most: int) -> None:
    """Remove what was used longest ago, until at most this many bytes are left."""
    total = 0
    for path, status in entries().items():
        total += status.st_size
        abandoned = path.suffix == ".part" and time.time() - status.st_mtime > _ABANDONED_SECONDS
        if total > most or abandoned or not most:
            with contextlib.suppress(OSError):
                path.unlink()
