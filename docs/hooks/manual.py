"""MkDocs hooks that make the manual from the README, the pages, the notebooks and `__all__`.

All their code is run. `DOCS_RUN` is a pattern for the names of the files to run: empty, for none.
"""

import fnmatch
import inspect
import os
import posixpath
import re
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files, InclusionLevel
from running import Document

import harmonium_jax as hj

ROOT = Path(__file__).resolve().parents[2]
_DOCS, _README = ROOT / "docs", ROOT / "README.md"
_LINK = re.compile(r'(?ms)^```.*?^```|(?<=\]\()[\w./-]+(?=[#)])|(?<=src=")[\w./-]+(?=")')
_MAX_KERNELS = 4
_log = get_plugin_logger("manual")


def on_config(config: MkDocsConfig) -> None:
    section = next(entry for entry in config.nav if "Notebooks" in entry)
    section["Notebooks"] = [_place(notebook) for notebook in _notebooks()]


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = [Path(page.abs_src_path).resolve() for page in files.documentation_pages()]
    documents = [Document.read(source) for source in (*_notebooks(), *pages, _README)]
    pattern = os.environ.get("DOCS_RUN", "*")
    chosen = [d for d in documents if d.has_code and fnmatch.fnmatch(d.source.name, pattern)]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_KERNELS)) as pool:
        list(pool.map(_run, chosen))

    def add(
        place: str, content: str | bytes, level: InclusionLevel = InclusionLevel.INCLUDED
    ) -> None:
        if replaced := files.get_file_from_path(place):
            files.remove(replaced)
        files.append(File.generated(config, place, content=content, inclusion=level))

    linked: set[Path] = set()
    for document in documents:
        source, place = document.source, _place(document.source)
        text = document.markdown(with_output=source != _README)  # It has pictures of its own.
        if place == "api.md":
            text = text.replace("::: harmonium_jax", "\n".join(_reference("", hj)))
        add(place, _relink(text, source, linked))
        for name, content in document.media.items():
            add(posixpath.join(posixpath.dirname(place), name), content)
    for source in linked:
        if _place(source).startswith("source/"):
            add(_place(source), _listing(source), InclusionLevel.NOT_IN_NAV)


def _notebooks() -> list[Path]:
    return sorted((ROOT / "notebooks").glob("*.ipynb"))


def _run(document: Document) -> None:
    start, fault = time.monotonic(), document.run()
    if fault:
        _log.warning("%s failed: %s", document.source.name, fault)
    else:
        _log.info("ran %s in %.0f s", document.source.name, time.monotonic() - start)


def _place(source: Path) -> str:
    """Where a file of the repository is in the manual."""
    if source == _README:
        return "index.md"
    if source == ROOT / "notebooks":
        return _place(_notebooks()[0])
    if source.suffix == ".ipynb":
        return f"notebooks/{source.stem}.md"
    if _DOCS in source.parents:
        return source.relative_to(_DOCS).as_posix()
    return f"source/{source.relative_to(ROOT).as_posix()}.md"


def _relink(text: str, source: Path, linked: set[Path]) -> str:
    """Turns links that work in the repository into links that work in the manual."""

    def replace(link: re.Match[str]) -> str:
        if link[0].startswith("```"):
            return link[0]
        target = (source.parent / link[0]).resolve()
        if ROOT not in target.parents or not target.exists():
            return link[0]  # MkDocs reports it.
        linked.add(target)
        return posixpath.relpath(_place(target), posixpath.dirname(_place(source)) or ".")

    return _LINK.sub(replace, text)


def _listing(source: Path) -> str:
    """A page that shows a file, or the names in a folder."""
    if source.is_dir():
        text = "\n".join(sorted(path.name for path in source.glob("[!.]*.*")))
    else:
        text = source.read_text("utf-8")
    language = "python" if source.suffix == ".py" else "text"
    return f"# `{source.relative_to(ROOT).as_posix()}`\n\n````{language}\n{text}\n````\n"


def _reference(path: str, module: object) -> Iterator[str]:
    """An entry for each public name, and a section for each public module."""
    members = {f"{path}.{name}": getattr(module, name) for name in module.__all__}
    yield f"## hj{path}\n\n{inspect.getdoc(module) if path else ''}\n"
    for name, value in members.items():
        if callable(value):
            labels = f"heading: hj{name}, toc_label: {name.rpartition('.')[2]}"
            yield f"::: {value.__module__}.{value.__name__}\n    options: {{{labels}}}\n"
    for name, value in members.items():
        if inspect.ismodule(value):
            yield from _reference(name, value)
