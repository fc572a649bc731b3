"""A save is a folder of index files. Only those that its manifest names belong to it.

Each save writes files under new names and then replaces the manifest, which is atomic.
"""

import json
import os
import re
import uuid
from dataclasses import asdict, dataclass
from pathlib import Path

FORMAT = 1
_MANIFEST = "manifest.json"
_OURS = re.compile(r"[0-9a-f]{32}-(template\.index|shard-\d+\.index|manifest\.json)(\..*)?")


@dataclass(frozen=True)
class Manifest:
    format: int
    generation: str
    nprobe: int
    sizes: list[int]

    @classmethod
    def new(cls, nprobe: int, sizes: list[int]) -> "Manifest":
        return cls(FORMAT, uuid.uuid4().hex, nprobe, sizes)

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        path = folder / _MANIFEST
        if not path.is_file():
            raise FileNotFoundError(f"{folder} holds no saved ShardedIndex: it has no {_MANIFEST}")
        try:
            fields = json.loads(path.read_bytes())
            if fields["format"] <= FORMAT:
                sizes = [int(size) for size in fields["sizes"]]
                return cls(FORMAT, str(fields["generation"]), int(fields["nprobe"]), sizes)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {error!r}") from None
        raise ValueError(f"{path} has format {fields['format']}; upgrade faiss-tq to read it")

    def template(self, folder: Path) -> str:
        return str(folder / f"{self.generation}-template.index")

    def shard(self, folder: Path, number: int) -> str:
        return str(folder / f"{self.generation}-shard-{number}.index")

    def commit(self, folder: Path) -> None:
        """Make this the folder's save, then delete the files of earlier and failed ones."""
        for number in range(len(self.sizes)):
            if not os.path.exists(self.shard(folder, number)):
                raise FileNotFoundError(
                    f"the client cannot see the file of shard {number}: "
                    f"{folder} must be on a file system that it shares with the workers"
                )
        draft = folder / f"{self.generation}-{_MANIFEST}"
        with draft.open("w") as file:
            json.dump(asdict(self), file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(folder / _MANIFEST)
        # The rename must be on the disk before the files that it replaces leave it.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
        for path in folder.iterdir():
            if _OURS.fullmatch(path.name) and not path.name.startswith(self.generation):
                path.unlink(missing_ok=True)
