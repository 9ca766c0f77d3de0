"""A sweep on disk: `sweep.json`, written once, and a `chunk-N.npz` for each finished chunk."""

import contextlib
import io
import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxcausal.core.files import PathLike, atomic

FORMAT, VERSION = "jaxcausal-sweep", 1
_FIELDS = ("id", "key", "replications", "grid", "outputs", "chunk_size", "chunks", "probe", "setting")


class Folder:
    def __init__(self, path: PathLike):
        self.path = Path(path).expanduser()
        self._manifest_path = self.path / "sweep.json"

    def manifest(self) -> dict[str, Any] | None:
        try:
            text = self._manifest_path.read_bytes()
        except FileNotFoundError:
            if any(self.path.glob("chunk-*.npz")):
                raise ValueError(f"{self.path} holds chunks but no sweep.json. Use another folder.") from None
            return None
        try:
            manifest = json.loads(text)
            is_sweep, version = manifest["format"] == FORMAT, int(manifest["version"])
        except (ValueError, KeyError, TypeError):
            is_sweep = False
        if is_sweep and version > VERSION:
            raise ValueError(
                f"{self.path} was written by a newer jaxcausal (format {version}). Upgrade to open it."
            )
        if not is_sweep or any(field not in manifest for field in _FIELDS):
            raise ValueError(f"{self._manifest_path} is damaged or not a sweep's. Use another folder.")
        return manifest

    def claim(self, description: dict[str, Any]) -> dict[str, Any]:
        """Write the manifest unless another run just has, and return whichever stands."""
        manifest = {"format": FORMAT, "version": VERSION, "id": uuid.uuid4().hex, **description}
        draft = self.path / f".{manifest['id']}.json"
        with atomic(draft) as stream:
            stream.write(json.dumps(manifest, allow_nan=False, indent=1).encode())
        try:
            os.link(draft, self._manifest_path)  # Unlike a rename, this never replaces.
        except OSError:
            if not self._manifest_path.exists():  # A file system without links.
                draft.replace(self._manifest_path)
        draft.unlink(missing_ok=True)
        return self.manifest() or manifest

    def _chunk_path(self, number: int) -> Path:
        return self.path / f"chunk-{number:06d}.npz"

    def write(
        self, manifest: dict[str, Any], number: int, cells: np.ndarray, leaves: list[np.ndarray]
    ) -> None:
        arrays: dict[str, Any] = {f"output_{i}": leaf for i, leaf in enumerate(leaves)}
        with atomic(self._chunk_path(number)) as stream:
            np.savez(stream, id=f"{manifest['id']}/{number}", cells=cells, **arrays)

    def read(self, manifest: dict[str, Any], number: int) -> tuple[np.ndarray, list[np.ndarray]] | None:
        """A chunk's cells and outputs, or None if it is absent, torn or another's."""
        damage = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)
        with contextlib.suppress(*damage), zipfile.ZipFile(self._chunk_path(number)) as archive:

            def array(name: str) -> np.ndarray:
                if archive.getinfo(f"{name}.npy").compress_type != zipfile.ZIP_STORED:
                    raise ValueError("Ours are not compressed, and this might unpack to any size.")
                return np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)  # Checks the CRC.

            if array("id") == f"{manifest['id']}/{number}":
                return array("cells"), [array(f"output_{i}") for i in range(len(manifest["outputs"]))]
        return None
