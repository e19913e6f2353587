"""Prints statements as C. Each assignment is a small function, whose pointers cannot overlap."""

import dataclasses
import importlib.resources
import re
import textwrap
from collections.abc import Iterator, Sequence

from harmonium_jax.export import program
from harmonium_jax.export.operations import literal
from harmonium_jax.export.program import Assign, Buffer, Loop, Statement, Value, View

_CACHE_LINE = 16  # In floats. Longer arrays start at multiples of it, where vectors load fastest.
_WIDTH = 100
_ADVANCE = """static APART void advance(struct memory *s, const float *input, float *output) {{
  (void)s, (void)input;
{}}}"""


class Printer:
    """Collects the functions, constants and members of the state that printed statements use."""

    def __init__(self, homes: dict[Buffer, Buffer]) -> None:
        self._homes = homes
        self._kernels: dict[tuple[str, str], str] = {}
        self._constants: dict[Buffer, str] = {}
        slots = sorted(dict.fromkeys(homes.values()), key=lambda slot: slot.size < _CACHE_LINE)
        self._members = {slot: f"a{number}" for number, slot in enumerate(slots)}

    def parts(self, init: Sequence[Statement], step: Sequence[Statement]) -> dict[str, str]:
        """What template.c asks for."""

        def padded(size: int) -> int:
            return size + -size % _CACHE_LINE if size >= _CACHE_LINE else max(size, 1)

        advance = _ADVANCE.format(self._block(step))
        wide = re.sub(
            r"\b(k\d+|advance)\(", r"\1_wide(", "\n\n".join([*self._functions(), advance])
        )
        members = (f"  {b.ctype} {name}[{padded(b.size)}];" for b, name in self._members.items())
        return {
            "wide": wide.replace("static ", "static WIDE "),
            "init": self._block(init),
            "members": "\n".join(members),
            "definitions": f"{self._definitions()}\n\n{advance}",
        }

    def _block(self, statements: Sequence[Statement]) -> str:
        return textwrap.indent("".join(self._lines(statements)), "  ")

    def _functions(self) -> list[str]:
        return [f"{head.format(name)} {{\n{body}}}" for (head, body), name in self._kernels.items()]

    def _definitions(self) -> str:
        """Everything that the blocks so far refer to."""
        parts = self._functions()
        helpers = (importlib.resources.files(__package__) / "helpers.h").read_text("ascii")
        for helper in reversed(helpers.strip().split("\n\n")[1:]):
            call = re.findall(r"inline \w+ (\w+\()", helper)[0]
            parts = [helper, *parts] if any(call in part for part in parts) else parts
        for buffer, name in self._constants.items():
            numbers = list(map(literal, buffer.data))  # type: ignore[arg-type]
            count = _WIDTH // (1 + max(map(len, numbers)))
            rows = ",\n".join(
                ",".join(numbers[i : i + count]) for i in range(0, buffer.size, count)
            )
            parts.append(
                f"static const {buffer.ctype} {name}[{buffer.size}] ALIGNED = {{\n{rows}}};"
            )
        return "\n\n".join(parts)

    def _lines(self, statements: Sequence[Statement]) -> Iterator[str]:
        for each in statements:
            if isinstance(each, Assign):
                yield self._call(each)
            elif isinstance(each, Loop):
                leave = f"  if (!*{self._address(each.flag.buffer)}) break;\n"
                yield f"for (;;) {{\n{self._block(each.test)}{leave}{self._block(each.body)}}}\n"
            else:
                index, (*firsts, last) = self._address(each.choice.buffer), each.branches
                for number, branch in enumerate(firsts):
                    yield f"if (*{index} == {number}) {{\n{self._block(branch)}}} else "
                yield f"{{\n{self._block(last)}}}\n"

    def _address(self, buffer: Buffer) -> str:
        if buffer.data is not None:
            return self._constants.setdefault(buffer, f"c{len(self._constants)}")
        return buffer.name or f"s->{self._members[self._homes[buffer]]}"

    def _call(self, assignment: Assign) -> str:
        target, value, _ = assignment
        pointers = {self._address(target.buffer): ("out", f"{target.ctype} *restrict")}
        if isinstance(value, View) and value.buffer in self._homes:
            same = dataclasses.replace(value, buffer=target.buffer) == target
            if same and self._address(value.buffer) in pointers:
                return ""
        views = list(dict.fromkeys([target, *program.views_in(value, target.shift)]))
        views = [view for view in views if not _is_number(view)]
        loops = program.merge_axes(views)
        if loops:
            loops.append(loops.pop(program.innermost(loops)))
        names: dict[Value, str] = {}
        lines: list[str] = []

        def entry(view: View) -> str:
            new = f"p{len(pointers)}", f"const {view.ctype} *restrict"
            pointer = pointers.setdefault(self._address(view.buffer), new)[0]
            steps = [strides[views.index(view)] for _, strides in loops]
            terms = [
                f"i{n}" if step == 1 else f"{step} * i{n}" for n, step in enumerate(steps) if step
            ]
            terms += [evaluate(view.shift)] if view.shift else []
            return f"{pointer}[{' + '.join([str(view.offset)] * (view.offset != 0) + terms) or 0}]"

        def declare(ctype: str, text: str) -> str:
            lines.append(f"{ctype} t{len(lines)} = {text};")
            return f"t{len(lines) - 1}"

        def evaluate(value: Value) -> str:
            if value not in names:
                if isinstance(value, View):
                    text = literal(value.buffer.data[0]) if _is_number(value) else entry(value)  # type: ignore[index]
                else:
                    operands = [evaluate(each) for each in value.operands]
                    for index, each in enumerate(value.operands):  # Or `t == t` warns.
                        if operands[index] in operands[:index] and each.ctype != "float":
                            operands[index] = declare(each.ctype, operands[index])
                    text = value.template.format(*operands)
                names[value] = declare(value.ctype, text)
            return names[value]

        result, place = evaluate(value), entry(target)
        body = "".join(f"{line}\n" for line in (*lines, f"{place} = {result};"))
        for number, (length, _) in reversed(list(enumerate(loops))):
            head = f"for (ptrdiff_t i{number} = 0; i{number} < {length}; i{number}++)"
            body = f"{head} {{\n{textwrap.indent(body, '  ')}}}\n"
        parameters = ", ".join(f"{kind} {name}" for name, kind in pointers.values())
        head = f"static {'APART' if loops else 'inline'} void {{}}({parameters})"
        name = self._kernels.setdefault(
            (head, textwrap.indent(body, "  ")), f"k{len(self._kernels)}"
        )
        return f"{name}({', '.join(pointers)});\n"


def _is_number(view: View) -> bool:
    return view.buffer.data is not None and view.buffer.size == 1
