"""The forms in which live programs hand over audio."""

import array
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from harmonium_jax._internal import checks

Chunk = Float[np.ndarray, "samples ..."]
_PCM = np.dtype("<i2")
_FULL_SCALE = 2**15


def is_bytes(value: Any) -> bool:
    """Whether this is a buffer of plain bytes, and no array of samples."""
    if isinstance(value, np.ndarray | jax.Array | array.array):
        return False
    try:
        return memoryview(value).itemsize == 1
    except TypeError:
        return False


def as_chunk(value: Any, name: str, num_channels: int | None) -> Chunk:
    """Float samples, which may be none. Bytes are 16-bit PCM with `num_channels` interleaved."""
    if type(value) is np.ndarray and value.dtype == np.float32 and value.ndim == 1:
        return value  # The usual kind skips the full checks, which take long.
    if is_bytes(value):
        data, size = bytes(value), _PCM.itemsize * (num_channels or 1)
        if len(data) % size:
            raise ValueError(
                f"{name} has {len(data)} bytes: pass whole samples of 16-bit PCM, "
                f"which take {size} bytes for {num_channels or 1} channel(s)."
            )
        samples = np.frombuffer(data, _PCM).astype(np.float32) / _FULL_SCALE
        return samples.reshape(-1, num_channels or 1)
    if np.shape(value)[:1] == (0,):
        return np.asarray(value, np.float32)
    return np.asarray(checks.as_signal(value, name))


def to_bytes(samples: Chunk) -> bytes:
    """Interleaved 16-bit PCM, clipped at full scale."""
    scaled = np.clip(np.round(samples * _FULL_SCALE), -_FULL_SCALE, _FULL_SCALE - 1)
    return scaled.astype(_PCM).tobytes()
