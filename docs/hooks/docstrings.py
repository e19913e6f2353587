"""A Griffe extension that shows the doctests in docstrings as code."""

import re
import textwrap
from typing import Any

import griffe


class FenceDoctests(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^( *)>>>.*(?:\n\1.+)*", _fenced, obj.docstring.value)


def _fenced(doctest: re.Match[str]) -> str:
    return textwrap.indent(f"```pycon\n{textwrap.dedent(doctest[0])}\n```", doctest[1])
