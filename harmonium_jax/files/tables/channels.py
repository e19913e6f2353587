"""An audio file as a table, so that its channels are chosen as columns are."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from harmonium_jax.files.audio.sound import AudioFile, Block
from harmonium_jax.files.tables.columns import Table
from harmonium_jax.files.tables.contents import Column, Contents


@dataclasses.dataclass(kw_only=True)
class Channels(Table):
    """Its columns only stand for the channels, whose samples come from `blocks`."""

    audio: AudioFile
    noun = "channel"

    @classmethod
    def of(cls, audio: AudioFile) -> "Channels":
        columns = [Column.of("", Contents(np.zeros(2))) for _ in range(audio.num_channels)]
        return cls(audio.path, columns, audio.notices, audio=audio)

    def blocks(self, indices: Sequence[int]) -> Iterator[Block]:
        return (np.take(block, indices, axis=1) for block in self.audio.blocks())

    def distinct(self) -> list[int]:
        """The channels that are not copies of an earlier one, as in a dual-mono file."""
        is_same = np.ones((self.audio.num_channels,) * 2, bool)
        for block in self.audio.blocks():
            is_same &= (block[:, :, None] == block[:, None]).all(axis=0)
            if is_same.sum() == len(is_same):
                break
        return [index for index, row in enumerate(is_same) if not row[:index].any()]
