"""The public interface as plain data: `python -m tests.api.surface` records it in current.json.

released.json is the record of the last release. It changes only when a release is made, by a copy
of current.json.
"""

import enum
import importlib
import inspect
import json
import re
import typing
from pathlib import Path

import typer

import harmonium_jax as hj
from harmonium_jax import cli

CURRENT, RELEASED = (Path(__file__).with_name(f"{name}.json") for name in ("current", "released"))
IMPORT_PATHS = {
    "cli": ["main"],
    "echo": ["EchoCanceller", "EchoResult", "EchoStream", "cancel_echo"],
    "echo.alignment": ["estimate_delay", "is_same_signal"],
    "model": ["Harmonium", "Output"],
}


def describe():
    """By name, a list of arguments: `a` is required, `a=` is optional, `*` starts the keywords."""
    entries = dict(_module("hj", hj))
    for path, names in IMPORT_PATHS.items():
        module = importlib.import_module(f"harmonium_jax.{path}")
        entries |= {f"{module.__name__}:{n}": _arguments(getattr(module, n)) for n in names}
    entries |= _command("harmonium", typer.main.get_command(cli._app))
    return dict(sorted(entries.items()))


def breaks(old, new):
    """Why a program written against `old` could fail against `new`."""
    found = [f"{name} is new" for name in new.keys() - old.keys() if _binds(name, old)]
    for name, before in old.items():
        if name not in new:
            found += [] if name.endswith(" required") else [f"{name} is gone"]
        elif not (before == new[name] if name.endswith(" fields") else _accepts(before, new[name])):
            found.append(f"{name} took {before}, and takes {new[name]}")
    return found


def _binds(name, old):
    """Whether a new entry makes a demand of programs that use an old class or command."""
    owner, _, _ = name.removesuffix(" required").rpartition(" ")
    return name.endswith(" required") and owner in old


def _accepts(before, after):
    """Whether every call that suits `before` suits `after`."""
    old, new = ([name.rstrip("=") for name in _positional(each)] for each in (before, after))
    kept = all(name in after or f"{name}=" in after for name in before if name != "*")
    optional = all(name in before or name[0] == "*" or name[-1] == "=" for name in after)
    return new[: len(old)] == old and kept and optional


def _positional(arguments):
    end = next((at for at, name in enumerate(arguments) if name[0] == "*"), len(arguments))
    return arguments[:end]


def _module(prefix, module):
    for short in module.__all__:
        name, value = f"{prefix}.{short}", getattr(module, short)
        if inspect.ismodule(value):
            yield from _module(name, importlib.import_module(f"harmonium_jax.{short}"))
        elif inspect.isclass(value):
            yield from _class(name, value)
        else:
            yield name, _arguments(value)


def _class(name, value):
    yield name, _arguments(value)
    described = re.search(r"Attributes:\n((?: .*\n)+)", inspect.cleandoc(value.__doc__) + "\n")
    for attribute in re.findall(r"^ {4}(\w+):", described[1] if described else "", flags=re.M):
        yield f"{name}.{attribute}", []
    if described and hasattr(value, "_fields"):  # Programs unpack these.
        yield f"{name} fields", list(value._fields)
    for method in getattr(value, "__abstractmethods__", ()):
        yield f"{name} {method} required", []
    for short in dir(value):
        owner = next((each for each in value.__mro__ if short in vars(each)), object)
        if owner.__module__.startswith("harmonium_jax") and (
            short[0] != "_" or short == "__call__"
        ):
            member = vars(owner)[short]
            member = getattr(member, "method", member)  # Equinox wraps methods.
            if (inspect.isfunction(member) or isinstance(member, property)) and member.__doc__:
                yield f"{name}.{short}", _arguments(member)


def _arguments(value):
    if inspect.isclass(value):
        hidden = inspect.isabstract(value) or getattr(value, "_is_protocol", False)
        hidden |= value is hj.Discovery  # Like a tuple, it is a result: programs do not build it.
        value = None if hidden or issubclass(value, tuple) else value
    if not callable(value):
        return []
    arguments = []
    for each in inspect.signature(value).parameters.values():
        if each.kind is each.KEYWORD_ONLY and arguments == _positional(arguments):
            arguments.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        if each.name != "self":
            arguments.append(stars + each.name + ("" if each.default is each.empty else "="))
    return arguments


def _command(name, command):
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    yield name, [each.name + ("" if each.required else "=") for each in arguments]
    for option in (each for each in command.params if each not in arguments):
        values = [] if option.is_flag else ["value"]
        hint = typing.get_type_hints(command.callback).get(option.name)
        kinds = [kind for kind in (hint, *typing.get_args(hint)) if isinstance(kind, enum.EnumType)]
        choices = [f"{choice.value}=" for kind in kinds for choice in kind]
        for flag in option.opts + option.secondary_opts:
            yield f"{name} {flag}", values + ["*", *choices] * bool(choices)
        if option.required:
            yield f"{name} {option.opts[0]} required", []
    for short, subcommand in getattr(command, "commands", {}).items():
        yield from _command(f"{name} {short}", subcommand)


def record(path):
    lines = (f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in describe().items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(CURRENT)
