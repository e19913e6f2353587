"""Builds the API reference from the docstrings: python docs/build_api.py"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import harmonium_jax as hj

PAGE = Path(__file__).with_name("api.md")
_HEAD = """# API reference

Built from the docstrings by `python docs/build_api.py`. Only these names, and the attributes that
are described here, are public. What lies inside a state is not: save it, or pass it back whole.
The examples assume `import harmonium_jax as hj, jax, jax.numpy as jnp, numpy as np`.
"""


def build() -> str:
    public = {f"hj.{name}": getattr(hj, name) for name in hj.__all__}
    modules = {name: value for name, value in public.items() if inspect.ismodule(value)}
    parts = [_HEAD, "## hj\n"]
    for name, value in public.items():
        if name not in modules:
            parts += _entry(name, value)
    for prefix, module in modules.items():
        parts += [f"## {prefix}\n", _markdown(module.__doc__ or "")]
        for name in module.__all__:
            parts += _entry(f"{prefix}.{name}", getattr(module, name))
    return "\n".join(parts)


def _entry(name: str, value: Any) -> Iterator[str]:
    yield f"### {name}\n"
    constructor = vars(value).get("__init__") if inspect.isclass(value) else value
    if constructor is not None and not (
        inspect.isabstract(value) or hasattr(value, "_is_protocol")
    ):
        yield f"`{name}{_signature(constructor)}`\n"
    yield _markdown(value.__doc__)
    for member_name, member in vars(value).items() if inspect.isclass(value) else ():
        member = getattr(member, "method", member)  # Equinox wraps methods.
        documented = inspect.isfunction(member) or isinstance(member, property)
        if documented and member.__doc__ and (member_name == "__call__" or member_name[0] != "_"):
            arguments = "" if isinstance(member, property) else _signature(member)
            yield f"**`.{member_name}{arguments}`**\n\n{_markdown(member.__doc__)}"


def _signature(function: Any) -> str:
    parameters = inspect.signature(getattr(function, "method", function)).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(plain))


def _markdown(docstring: str) -> str:
    """Turns `Args:` sections into lists, and doctests into code blocks."""

    def section(match: re.Match[str]) -> str:
        items = re.split(r"\n(?=\S)", textwrap.dedent(match[2]).strip())
        lines = (re.sub(r"^([\w*]+):", r"`\1`:", " ".join(item.split())) for item in items)
        return f"{match[1]}:\n\n" + "".join(f"- {line}\n" for line in lines)

    text = inspect.cleandoc(docstring).replace("Example:\n", "") + "\n"
    text = re.sub(r"^(Args|Attributes|Returns):\n((?: .*\n)+)", section, text, flags=re.M)
    return re.sub(
        r"^ *>>>.*\n(?:.+\n)*",
        lambda m: f"```pycon\n{textwrap.dedent(m[0])}```\n",
        text,
        flags=re.M,
    )


if __name__ == "__main__":
    PAGE.write_text(build(), encoding="utf-8")
