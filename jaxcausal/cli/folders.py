"""The folder of `--out`, which holds one whole run of a command, beside any that are not ours."""

import contextlib
import hashlib
import json
import re
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from jaxcausal.core.files import atomic

_DRAFT, _ABANDONED_SECONDS = ".jaxcausal-draft-", 24 * 3600
# What `estimate` wrote before it kept a list, besides a CSV and perhaps a plot for each table in its JSON.
_EARLIER_TABLES = ("series", "summary", "event_study", "campaigns", "forecast")
_EARLIER_PLOTS = ("effect", "residuals", "inclusion", "selection")


def name_for(text: str) -> str:
    """A user's text as the name of one folder, inside the one that it is joined to."""
    return re.sub(r"[^\w -]", lambda found: f"%{ord(found[0]):02X}", text)


def writable(given: str | None) -> Path | None:
    """Make the folder and try it, or raise OSError. Call before a long run."""
    if not given:
        return None
    folder = Path(given).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        error.filename = str(folder)
        raise
    return folder


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _last_run(folder: Path, listed: Path, command: str) -> list[Path]:
    """Its files, but for those that somebody has changed since."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        if listed.exists():
            digests = {folder / name: x for name, x in json.loads(listed.read_text()).items()}
            inside = [x for x in digests if x.resolve().is_relative_to(folder.resolve()) and x.is_file()]
            return [path for path in inside if _digest(path) == digests[path]]
        if command == "estimate":
            tables = [*json.loads((folder / "result.json").read_text())["tables"], *_EARLIER_TABLES]
            names = [f"{x}.csv" for x in tables] + [f"{x}.png" for x in (*tables, *_EARLIER_PLOTS)]
            return [x for x in folder.iterdir() if x.name in (*names, "report.html", "study.jaxcausal")]
    return []


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Signals that ask the process to end wait for the block."""
    kinds, heard = (
        (signal.SIGINT, signal.SIGTERM) * (threading.current_thread() is threading.main_thread()),
        [],
    )
    usual = {kind: signal.signal(kind, lambda number, _: heard.append(number)) for kind in kinds}
    try:
        yield
    finally:
        for kind, handler in usual.items():
            signal.signal(kind, handler)
        for number in heard[:1]:
            signal.raise_signal(number)


@contextlib.contextmanager
def rewritten(folder: Path | None, command: str) -> Iterator[Path | None]:
    """An empty folder to write in. If the block ends well, its files take the place of the last run's.

    All the old ones leave before a new one comes, so that two runs are never mixed. That takes a few renames,
    and if the process is killed among them, the draft still holds what is missing of both.
    """
    if folder is None:
        yield None
        return
    for old in folder.glob(f"{_DRAFT}*"):
        if time.time() - old.stat().st_mtime > _ABANDONED_SECONDS:
            shutil.rmtree(old, ignore_errors=True)
    draft, listed = Path(tempfile.mkdtemp(prefix=_DRAFT, dir=folder)), folder / f".jaxcausal-{command}.json"
    try:
        (new := draft / "new").mkdir()
        yield new
        files = {x.relative_to(new).as_posix(): _digest(x) for x in sorted(new.rglob("*")) if x.is_file()}
        leaving = {*_last_run(folder, listed, command), *(folder / name for name in files)}
        if blocked := [path for path in leaving if path.is_dir()]:
            raise IsADirectoryError(21, "Is a directory", str(blocked[0]))
        with _uninterrupted():
            for path in filter(Path.exists, leaving):
                _move(path, draft / "old" / path.relative_to(folder))
            with atomic(listed) as stream:
                stream.write(json.dumps(files).encode())
            for name in files:
                _move(new / name, folder / name)
    except OSError:
        for path in [x for x in draft.glob("old/**/*") if x.is_file()]:
            _move(path, folder / path.relative_to(draft / "old"))
        raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)
