"""The reference pages that the code can write: `make docs`. A test keeps them current."""

import json
import math
import re
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer.main
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from feederflex.cli.app import app
from feederflex.study.tables import Settings

DOCS = Path(__file__).parent
_GENERATED = "<!-- Written by `make docs` from the code. Change the code, not this page. -->"


def pages() -> dict[Path, str]:
    return {DOCS / "study-keys.md": "\n".join(_study_keys()), DOCS / "commands.md": "\n".join(_commands())}


def _study_keys() -> Iterator[str]:
    yield from (
        "# Keys of the study file",
        "",
        _GENERATED,
        "",
        "[Studies](study.md) explains how they work together.",
        "",
    )
    waiting = [
        (_heading(name, field), table)
        for name, field in Settings.model_fields.items()
        for table in _tables(field.annotation)
    ]
    described: set[type[BaseModel]] = set()
    while waiting:
        heading, table = waiting.pop(0)
        if table in described:
            continue
        described.add(table)
        yield from (f"## {heading}", "", "| Key | Default | Meaning |", "|---|---|---|")
        nested = []
        for name, field in table.model_fields.items():
            choices = ", ".join(f"`{_toml(choice)}`" for choice in _choices(field.annotation))
            meaning = _cell(field.description) + (f" One of {choices}." if choices else "")
            yield f"| `{field.alias or name}` | {_default(field)} | {meaning} |"
            nested += [(f"`{name}` in {heading}", inner) for inner in _tables(field.annotation)]
        waiting = nested + waiting
        yield ""


def _heading(name: str, field: FieldInfo) -> str:
    return f"`[[{name}]]`" if typing.get_origin(field.annotation) is tuple else f"`[{name}]`"


def _tables(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [table for argument in typing.get_args(annotation) for table in _tables(argument)]


def _choices(annotation: Any) -> list[Any]:
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [choice for argument in typing.get_args(annotation) for choice in _choices(argument)]


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    return "" if value in (None, ()) or isinstance(value, BaseModel) else f"`{_toml(value)}`"


def _toml(value: Any) -> str:
    return "inf" if isinstance(value, float) and math.isinf(value) else json.dumps(value, default=str)


def _cell(text: str | None) -> str:
    return re.sub(r"\s+", " ", text or "").strip().replace("|", "\\|")


def _commands() -> Iterator[str]:
    yield from ("# Commands", "", _GENERATED, "")
    yield from ("| Exit status | Means |", "|---|---|", "| 0 | Done |")
    yield "| 1 | No answer meets the limits; the best effort is still written |"
    yield "| 2 | Bad input; the message names file, place and cause |"
    yield from ("", "Results go to standard output; progress and warnings go to standard error.", "")
    group: Any = typer.main.get_command(app)
    for name, command in group.commands.items():
        arguments = [
            one.metavar or one.name.upper() for one in command.params if one.param_type_name == "argument"
        ]
        yield from (f"## `{' '.join(['feederflex', name, *arguments])}`", "", _cell(command.help), "")
        yield from ("| Argument | Default | Meaning |", "|---|---|---|")
        for one in command.params:
            words = [] if one.param_type_name == "argument" else ["/".join([*one.opts, *one.secondary_opts])]
            usage = _cell(" ".join([*words, one.metavar or ""]) or one.name.upper())
            default = (
                "required" if one.required else "" if one.default in (None, False) else f"`{one.default}`"
            )
            yield f"| `{usage}` | {default} | {_cell(one.help)} |"
        yield ""


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
