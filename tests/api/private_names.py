"""A contract for `lint-imports`: what starts with an underscore stays in its own folder."""

import ast
from pathlib import Path

from importlinter import Contract, ContractCheck, fields, output

PACKAGE = Path(__file__).parents[2] / "harmonium_jax"
SHARED = "_internal"  # Private to the package, and open to each of its folders.


class PrivateNames(Contract):
    exempt = fields.SetField(subfield=fields.StringField(), required=False)

    def check(self, graph, verbose):
        found = [
            f"{name}:{line} imports {imported}"
            for path in sorted(PACKAGE.rglob("*.py"))
            if (name := path.relative_to(PACKAGE).as_posix()) not in (self.exempt or ())
            for line, imported in trespasses(name, path.read_text("utf-8"))
        ]
        return ContractCheck(kept=not found, metadata={"found": found})

    def render_broken_contract(self, check):
        for each in check.metadata["found"]:
            output.print_error(each)


def trespasses(name, source):
    """The line and the dotted name of each private import from outside the file's folder."""
    folder = [PACKAGE.name, *name.split("/")[:-1]]
    for node in ast.walk(ast.parse(source)):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        for alias in node.names:
            parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
            for at, part in enumerate(parts):
                private = part.startswith("_") and not part.endswith("__") and part != SHARED
                owner = (
                    parts[:at] if PACKAGE.parent.joinpath(*parts[:at]).is_dir() else parts[: at - 1]
                )
                if private and parts[0] == PACKAGE.name and owner != folder:
                    yield node.lineno, ".".join(parts)
