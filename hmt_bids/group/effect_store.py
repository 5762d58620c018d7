"""The subjects' effect maps in a scratch file, so that the group level's memory does not grow with their number."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from hmt_bids.bids.derivatives.atomic import explained_write_errors
from hmt_bids.bids.derivatives.publication import Publication

_VALUES_IN_A_BLOCK = 2**20
_SAMPLED_VOXELS = 2000


class EffectStore(Sequence[np.ndarray]):
    """Once every subject is added, a sequence of blocks (subjects, voxels) that together fill ``mask``."""

    def __init__(self, file: IO[bytes], n_subjects: int) -> None:
        self._file, self._n_subjects, self._added = file, n_subjects, 0
        self._width = int(np.clip(_VALUES_IN_A_BLOCK // n_subjects, 256, 8192))
        self.mask = np.zeros(0, bool)  # the voxels that all cover
        self._stored = np.zeros(0, bool)  # those that the first does, which are all that can remain

    def add(self, effect: np.ndarray, covered: np.ndarray) -> None:
        self._stored = self._stored if self._added else covered
        self.mask = self.mask & covered if self._added else covered
        values = effect[self._stored].astype(np.float32)
        for block, piece in enumerate(
            np.pad(values, (0, -len(values) % self._width)).reshape(-1, self._width)
        ):
            self._file.seek(piece.nbytes * (block * self._n_subjects + self._added))
            self._file.write(piece.tobytes())
        self._file.flush()
        self._kept = np.pad(self.mask[self._stored], (0, -len(values) % self._width)).reshape(-1, self._width)
        self._added += 1

    def __len__(self) -> int:
        return len(self._kept)

    def __getitem__(self, block: Any) -> Any:
        kept, size = self._kept[block], 4 * self._width * self._n_subjects
        values = np.frombuffer(os.pread(self._file.fileno(), size, block * size), np.float32)
        return values.reshape(self._n_subjects, -1).compress(kept, axis=1)

    def sample(self) -> np.ndarray:
        """(subjects, some voxels from all over the mask)"""
        step = 1 + int(self.mask.sum()) // _SAMPLED_VOXELS
        return np.hstack([block[:, ::step].copy() for block in self])


@contextmanager
def scratch_store(publication: Publication, n_subjects: int) -> Iterator[EffectStore]:
    with (
        explained_write_errors(publication.output.root),
        tempfile.TemporaryFile(dir=publication.hidden) as file,
    ):
        yield EffectStore(file, n_subjects)
