"""A sweep on disk. Each file is written once and appears whole, so any number of runs may share a folder."""

import contextlib
import io
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxcausal.core.files import PathLike, atomic
from jaxcausal.sweeps.stages import Chunk, Record, Stage
from jaxcausal.version import __version__

FORMAT, VERSION = "jaxcausal-sweep", 2
_STAGE_FIELDS = ("id", "key", "replications", "grid", "outputs", "static", "chunk_size")


class Folder:
    def __init__(self, path: PathLike):
        self.path = Path(path).expanduser()

    def _stage_path(self, previous: Stage | None) -> Path:
        return self.path / (f"growth-{previous.number + 1:06d}.json" if previous else "sweep.json")

    def last_stage(self) -> Stage | None:
        stage, has_chunks = None, any(self.path.glob("chunk-*.npz"))
        while record := self._read(self._stage_path(stage), _STAGE_FIELDS):
            stage = Stage(record, stage)
        if stage is None and has_chunks:
            raise ValueError(f"{self.path} holds chunks but no sweep.json. Use another folder.")
        return stage

    def add_stage(self, record: Record, previous: Stage | None) -> Stage:
        """Unless another run just has. Returns whichever stands."""
        return Stage(self._claim(self._stage_path(previous), record, _STAGE_FIELDS), previous)

    def programs(self) -> dict[str, Record]:
        """What is known of the programs that have filled the folder, by their names."""
        paths = {x.stem.removeprefix("program-"): x for x in self.path.glob("program-*.json")}
        return {name: self._read(path, ("digest", "source")) for name, path in paths.items()}

    def add_program(self, name: str, record: Record) -> Record:
        return self._claim(self.path / f"program-{name}.json", record, tuple(record))

    def _read(self, path: Path, fields: tuple[str, ...]) -> Record:
        """Empty if there is no such file."""
        try:
            record = json.loads(path.read_bytes())
            is_ours, version = record["format"] == FORMAT, int(record["version"])
        except FileNotFoundError:
            return {}
        except (ValueError, KeyError, TypeError):
            is_ours = False
        if is_ours and version > VERSION:
            raise ValueError(
                f"{self.path} was written by a newer jaxcausal (format {version}). Upgrade to open it."
            )
        if not is_ours or any(field not in record for field in fields):
            raise ValueError(f"{path} is damaged or not a sweep's. Use another folder.")
        return record

    def _claim(self, path: Path, record: Record, fields: tuple[str, ...]) -> Record:
        record = {"format": FORMAT, "version": VERSION, "id": uuid.uuid4().hex, **record}
        draft = self.path / f".{record['id']}.json"
        with atomic(draft) as stream:
            stream.write(json.dumps(record | {"written_by": __version__}, allow_nan=False, indent=1).encode())
        try:
            os.link(draft, path)  # Unlike a rename, this never replaces.
        except OSError:
            if not path.exists():  # A file system without links.
                draft.replace(path)
        draft.unlink(missing_ok=True)
        return self._read(path, fields)

    def _place(self, chunk: Chunk) -> tuple[Path, str, dict[str, str]]:
        """A chunk's file, its id, and its arrays' names by output."""
        record = chunk.stage.record
        names = {name: f"output_{i}" for i, (name, _, _) in enumerate(record["outputs"])}
        return self.path / f"chunk-{chunk.number:06d}.npz", f"{record['id']}/{chunk.number}", names

    def write(self, chunk: Chunk, outputs: Mapping[str, np.ndarray]) -> None:
        path, identity, names = self._place(chunk)
        arrays: dict = {stored: outputs[name] for name, stored in names.items()}
        with atomic(path) as stream:
            np.savez(stream, id=identity, cells=chunk.own, **arrays)

    def read(self, chunk: Chunk) -> dict[str, np.ndarray] | None:
        """A chunk's outputs, or None if it is absent, torn or another's."""
        path, identity, names = self._place(chunk)
        damage = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)
        with contextlib.suppress(*damage), zipfile.ZipFile(path) as archive:

            def array(name: str) -> np.ndarray:
                if archive.getinfo(f"{name}.npy").compress_type != zipfile.ZIP_STORED:
                    raise ValueError("Ours are not compressed, and this might unpack to any size.")
                return np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)  # Checks the CRC.

            if array("id") == identity and np.array_equal(array("cells"), chunk.own):
                return {name: array(stored) for name, stored in names.items()}
        return None
