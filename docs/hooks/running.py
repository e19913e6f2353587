"""Running a notebook, or the Python blocks of a page, and writing it as Markdown with output."""

import base64
import dataclasses
import os
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from traitlets.config import Config

_PYTHON_BLOCK = re.compile(r"(?ms)^```python\n(.*?)\n```$")  # A block marked `py` is not run.
_AUDIO = re.compile(r'src="data:audio/[\w-]+;base64,([^"]+)"')
_PATIENCE = 1_200  # Seconds for one block, on a slow machine that is busy with other work.


@dataclasses.dataclass
class Document:
    """A page or a notebook, as cells. Its `media` are files that belong beside the page."""

    source: Path
    notebook: nbformat.NotebookNode
    media: dict[str, bytes] = dataclasses.field(default_factory=dict)

    @classmethod
    def read(cls, source: Path) -> "Document":
        if source.suffix == ".ipynb":
            return cls(source, nbformat.read(source, as_version=4))
        parts = _PYTHON_BLOCK.split(source.read_text("utf-8"))
        kinds = nbformat.v4.new_markdown_cell, nbformat.v4.new_code_cell
        cells = [kinds[index % 2](part) for index, part in enumerate(parts)]
        return cls(source, nbformat.v4.new_notebook(cells=cells))

    @property
    def has_code(self) -> bool:
        return any(cell.cell_type == "code" for cell in self.notebook.cells)

    def run(self) -> str | None:
        """Runs the code in order, in a new kernel and an empty folder. Returns what went wrong."""
        with tempfile.TemporaryDirectory() as folder:
            # Kernels that start together can race for a port, but not for a socket file.
            sockets = {"transport": "ipc", "ip": f"{folder}/.kernel"} if os.name == "posix" else {}
            client = NotebookClient(
                self.notebook,
                config=Config(KernelManager=sockets),
                kernel_name="python3",
                timeout=_PATIENCE,
                startup_timeout=_PATIENCE,
                iopub_timeout=60,
                coalesce_streams=True,
                resources={"metadata": {"path": folder}},
            )
            try:
                client.execute()
            except (CellExecutionError, TimeoutError, RuntimeError) as error:
                return f"{type(error).__name__}: {error}"
        outputs = [output for cell in self.notebook.cells for output in cell.get("outputs", [])]
        if self.source.suffix == ".ipynb" and not any(
            "image/png" in o.get("data", {}) for o in outputs
        ):
            return "it draws no figure"
        return None

    def markdown(self, with_output: bool = True) -> str:
        parts = []
        for cell in self.notebook.cells:
            if cell.cell_type != "code":
                parts.append(cell.source.strip("\n"))
                continue
            parts.append(f"```python\n{cell.source}\n```")
            parts += map(self._output, cell.outputs if with_output else [])
        return "\n\n".join(filter(None, parts)) + "\n"

    def _output(self, output: nbformat.NotebookNode) -> str:
        data = output.get("data", {})
        if "image/png" in data:
            return f"![The figure that this code draws]({self._keep(data['image/png'], 'png')})"
        if audio := _AUDIO.search(data.get("text/html", "")):
            return (
                f'<audio controls preload="metadata" src="{self._keep(audio[1], "wav")}"></audio>'
            )
        text = output.text if output.get("name") == "stdout" else ""
        if output.output_type == "execute_result" and self.source.suffix == ".ipynb":
            text = data.get("text/plain", "")
        text = re.sub(r"\x1b\[[\d;?]*[A-Za-z]", "", text).rstrip()
        return f"```{{.text .output .no-copy}}\n{text}\n```" if text else ""

    def _keep(self, encoded: str, extension: str) -> str:
        name = f"{self.source.stem}-{len(self.media) + 1}.{extension}"
        self.media[name] = base64.b64decode(encoded)
        return name
