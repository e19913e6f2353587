"""`save` and `load`: one zip archive of JSON and plain arrays. See docs/saved-format.md."""

import json
import os
import zipfile
from typing import Any

import numpy as np

from harmonium_jax._internal.paths import PathLike, open_input, replacing
from harmonium_jax.files.saved.catalog import VERSION
from harmonium_jax.files.saved.decode import Decoder, MismatchError
from harmonium_jax.files.saved.encode import encode
from harmonium_jax.files.tables.arrays import read_npy, read_npy_header

_FORMAT = "harmonium"
_MANIFEST = "manifest.json"
_MAX_MANIFEST_BYTES = 2**28


def save(path: PathLike, value: Any) -> None:
    """Writes a model, a front end, a state, or any tuple, list or dict of them, to one file.

    Nothing is pickled, and an earlier file at `path` is replaced only once the new one is whole.
    Modules of your own are saved too, but `load` needs a template for them.

    Raises:
        TypeError: If a part is of a kind that `load` cannot give back, such as a dict with
            integer keys or a masked array.
        ValueError: If a module or a state was altered into one that `load` would refuse.

    Example:
        >>> import tempfile
        >>> model = hj.Harmonium(32, 16, 15, features=hj.features.BoucWen(alpha=0.25))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     hj.save(f"{folder}/run.hj", {"model": model, "note": "first try"})
        ...     run = hj.load(f"{folder}/run.hj")
        >>> float(run["model"].features.alpha), run["note"]
        (0.25, 'first try')
    """
    _check_path(path)
    arrays: dict[str, np.ndarray] = {}
    node = encode(value, arrays)
    manifest = {"format": _FORMAT, "version": VERSION, "value": node}
    text = json.dumps(manifest, indent=1, allow_nan=False).encode()
    if len(text) > _MAX_MANIFEST_BYTES:
        raise ValueError("value has too many parts to be loaded again: make long lists arrays.")
    try:
        Decoder(VERSION).decode(node, value)
    except MismatchError as error:
        raise ValueError(f"{error}, so it could not be loaded again: save it unaltered.") from None
    # Members opened by name get a fixed date, so that equal values give equal files.
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        with archive.open(_MANIFEST, "w") as member:
            member.write(text)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: PathLike, *, like: Any = None) -> Any:
    """Reads what `save` wrote, in this release or any earlier one. No code in the file is run.

    Args:
        path: The file.
        like: An object with the structure of the saved one. It is needed only for modules of your
            own: it supplies their code and static fields, and the file supplies their arrays.
            Where it is given, names, shapes and types must match it. None matches anything.
            A file from an earlier release keeps its own settings where `like` has defaults.

    Raises:
        ValueError: If the file is damaged, is from a newer release, or does not match `like`.

    Example:
        >>> import equinox as eqx, tempfile
        >>> trained, template = (eqx.nn.Linear(2, 3, key=jax.random.key(n)) for n in (0, 1))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     hj.save(f"{folder}/layer.hj", trained)
        ...     bool(eqx.tree_equal(hj.load(f"{folder}/layer.hj", like=template), trained))
        True
    """
    _check_path(path)
    with open_input(path) as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, like)
        except MismatchError as error:
            raise ValueError(f"{path} cannot be loaded: {error}.") from error.__cause__
        except Exception as error:  # Zip, JSON and NumPy raise errors of a dozen types.
            raise ValueError(
                f"{path} is damaged, or was not written by hj.save "
                f"({type(error).__name__}: {str(error)[:200]})."
            ) from error


def _read(archive: zipfile.ZipFile, like: Any) -> Any:
    if archive.getinfo(_MANIFEST).file_size > _MAX_MANIFEST_BYTES:
        raise ValueError("its manifest is too large")
    manifest = json.loads(archive.read(_MANIFEST))
    version = manifest["version"]
    if manifest["format"] != _FORMAT or type(version) is not int or version < 1:
        raise ValueError("its manifest is of another format")
    if version > VERSION:
        raise MismatchError(
            f"it has format version {version}, which is newer than this release's {VERSION}: "
            "upgrade harmonium-jax"
        )
    unread = {member.filename: member for member in archive.infolist()}

    def read_array(name: str, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
        member = unread.pop(name)
        with archive.open(member) as stream:
            found_shape, found_dtype = read_npy_header(stream)
            if (found_dtype.name, found_shape) != (dtype, shape):
                raise ValueError(
                    f"{name} should be {dtype} of shape {shape}, and is {found_dtype.name} of "
                    f"shape {found_shape}"
                )
            array = read_npy(stream, member.file_size)
            if stream.read(1):  # The checksum is verified on reaching the end.
                raise ValueError(f"{name} is too long")
        return array

    return Decoder(version, read_array).decode(manifest["value"], like)


def _check_path(path: PathLike) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path is a {type(path).__name__}: pass the file's path first.")
