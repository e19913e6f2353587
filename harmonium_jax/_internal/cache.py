"""Keeping programs between processes: JAX keeps their machine code, and this keeps their trace."""

import contextlib
import functools
import hashlib
import json
import os
import re
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jax.export
from jaxtyping import PyTree

from harmonium_jax._internal.paths import PathLike, replacing

# Only these packages' classes are covered by a program's key. A user's code may change unseen.
_KNOWN_PACKAGES = ("builtins", "flax", "harmonium_jax")
_DIGEST_BYTES = 32

_folder: Path | None = None
_programs: dict[Any, Callable[..., Any] | None] = {}


def enable_cache(folder: PathLike | None = None) -> Path:
    """Keeps compiled code on disk, so that a later process need not wait for it again.

    It sets JAX's own compilation cache, and also keeps the traced programs of `identify`,
    `simulate` and the canceller. Call it before them. The folder holds code that will be run, so
    let no one else write to it. It may be deleted at any time.

    Args:
        folder: By default JAX's cache folder if one is set, and otherwise the user's own.

    Returns:
        The folder in use.

    Raises:
        OSError: If the folder cannot be made or written to.
    """
    import platformdirs

    global _folder
    given = jax.config.values["jax_compilation_cache_dir"]
    if folder is None and given and "://" in given:  # Remote storage, which only JAX can reach.
        return Path(given)
    path = Path(folder or given or platformdirs.user_cache_path("harmonium-jax", appauthor=False))
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise PermissionError(f"{path} cannot be written to: pass another folder.")
    if str(path) != given:
        from jax.experimental.compilation_cache import compilation_cache

        compilation_cache.set_cache_dir(str(path))
        compilation_cache.reset_cache()
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # The dozens of small programs that build a state add up to seconds.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _folder = path
    return path


def remember(name: str, subject: Any, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, or gave in an earlier process for a `subject` that prints the same."""
    if _folder is None:
        return make()
    settings = [jax.config.values[each] for each in ("jax_enable_x64", "jax_default_prng_impl")]
    text = re.sub(r" at 0x\w+", "", str((subject, settings, jax.default_backend(), _code())))
    path = _folder / f"{name}-{digest(text.encode()).hex()}.program"
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if digest(content[_DIGEST_BYTES:]) == content[:_DIGEST_BYTES]:
            return content[_DIGEST_BYTES:]
    body = make()
    with contextlib.suppress(OSError), replacing(path) as file:
        file.write(digest(body) + body)
    return body


def stored(
    function: Callable[..., Any], options: dict[str, Any], arguments: tuple[PyTree, ...]
) -> Callable[..., Any] | None:
    """The function for these trees of arrays, from the cache, or None if it cannot be kept."""
    if _folder is None:
        return None
    leaves, structure = jax.tree.flatten(arguments)
    if not all(map(_is_on_one_device, leaves)):
        return None
    # A scan gives back as strong the weak types that it was given, and both must share a program.
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    key = _folder, function, str(options), structure, shapes, jax.config.values["jax_enable_x64"]
    if key not in _programs:
        _programs[key] = _load(function, options, structure, shapes)
    return _programs[key]


def _load(
    function: Any, options: dict[str, Any], structure: Any, shapes: tuple[Any, ...]
) -> Callable[..., Any] | None:
    if not _is_known(structure):
        return None
    subject = function.__module__, structure, shapes
    name = function.__qualname__.strip("_")
    if not (content := remember(name, subject, lambda: _export(function, structure, shapes))):
        return None
    layout, _, program = content.partition(b"\n")
    call = jax.jit(jax.export.deserialize(bytearray(program)).call, compiler_options=options)
    parts = [jax.tree.structure(0), *structure.children()]
    found = [parts[index] for index in json.loads(layout)]
    results = jax.tree_util.treedef_tuple(found) if found else parts[0]
    return lambda *arguments: jax.tree.unflatten(results, call(*jax.tree.leaves(arguments)))


def _export(function: Any, structure: Any, shapes: tuple[Any, ...]) -> bytes:
    """A line that gives the results' structure, and the program.

    The result must be an array, or a tuple of arrays and of trees that are built like arguments.
    Otherwise this gives no bytes.
    """
    results = []

    def flat(*leaves: Any) -> list[Any]:
        results.append(function(*jax.tree.unflatten(structure, leaves)))
        return jax.tree.leaves(results[-1])

    exported = jax.export.export(jax.jit(flat))(*shapes)
    parts = [jax.tree.structure(0), *structure.children()]
    whole: Any = jax.tree.structure(results[-1])
    found = whole.children()
    if (found and type(results[-1]) is not tuple) or any(each not in parts for each in found):
        return b""
    return json.dumps([parts.index(each) for each in found]).encode() + b"\n" + exported.serialize()


def _is_on_one_device(leaf: Any) -> bool:
    return not isinstance(leaf, jax.Array) or len(leaf.sharding.device_set) == 1


def _is_known(structure: Any) -> bool:
    node = structure.node_data()
    known = node is None or node[0].__module__.partition(".")[0] in _KNOWN_PACKAGES
    return known and all(map(_is_known, structure.children()))


@functools.cache
def _code() -> tuple[Any, ...]:
    """The libraries' versions, and a digest of this package, which changes when it is edited."""
    files = sorted(f for kind in ("*.py", "*.npz") for f in Path(__file__).parents[1].rglob(kind))
    versions = jax.__version__, *map(metadata.version, ("flax", "equinox"))
    return *versions, digest(b"".join(file.read_bytes() for file in files))


def digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()
