"""Writes api.md from the docstrings of everything that is public."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gaussjax

PAGE = Path(__file__).with_name("api.md")


def _default(value: Any) -> str:
    is_plain = value is None or isinstance(value, bool | int | float | str | tuple)
    return repr(value) if is_plain else "..."


def _signature(function: Any) -> str:
    """Without annotations, whose text differs between versions of Python and JAX."""
    parts, is_keyword = [], False
    for name, parameter in inspect.signature(function).parameters.items():
        if name in ("self", "validate_args") or name.startswith("_"):
            continue
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        if parameter.kind is parameter.KEYWORD_ONLY and not is_keyword:
            parts.append("*")
        is_keyword |= parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_POSITIONAL)
        has_default = parameter.default is not parameter.empty
        parts.append(stars + name + (f"={_default(parameter.default)}" if has_default else ""))
    return f"({', '.join(parts)})"


def _text(item: Any) -> str:
    """The docstring, with its lists of arguments as Markdown lists."""
    text = inspect.cleandoc(item.__doc__ or "")
    text = re.sub(r"^(Args|Attributes):$", r"\1:\n", text, flags=re.M)
    head, *rest = re.split(r"(?<=s:\n)\n", text, maxsplit=1)
    return "\n".join(
        [head, *(re.sub(r"^    ([\w, ]+):", r"- `\1`:", part, flags=re.M) for part in rest)]
    )


def _class(name: str, kind: type) -> Iterator[str]:
    is_result = (
        hasattr(kind, "to_frame")
        or name.endswith(("Density", "Prediction"))
        or ".Conditioned" in name
    )
    is_built = not (is_result or inspect.isabstract(kind) or name.endswith("DynamicComponents"))
    constructor = kind.__init__ if dataclasses.is_dataclass(kind) else kind
    yield f"### `{name}{_signature(constructor) if is_built else ''}`"
    yield _text(kind)
    # What a public base class has is listed there.
    owners = [kind, *(base for base in kind.__mro__[1:] if base not in PUBLIC)]
    seen = {member for base in kind.__mro__[1:] if base in PUBLIC for member in dir(base)}
    for owner in (owner for owner in owners if owner.__module__.startswith("gaussjax")):
        for member, value in vars(owner).items():
            value = getattr(value, "__func__", None) or getattr(value, "method", value)
            is_property = isinstance(value, property)
            if (
                member.startswith("_")
                or member in seen
                or not (is_property or inspect.isfunction(value))
            ):
                continue
            seen.add(member)
            call = "" if is_property else _signature(value).replace("cls, ", "")
            yield f"**`.{member}{call}`** {_text(value)}".rstrip()


def _modules() -> Iterator[tuple[str, Any]]:
    yield "gj", gaussjax
    for name in sorted(gaussjax.__all__):
        if inspect.ismodule(module := getattr(gaussjax, name)):
            yield name, module


def _items(module: Any) -> list[tuple[str, Any]]:
    found = ((name, getattr(module, name)) for name in module.__all__)
    return [(name, item) for name, item in found if not inspect.ismodule(item)]


PUBLIC = {item for _, module in _modules() for _, item in _items(module) if isinstance(item, type)}


def page() -> str:
    parts = [
        "# Reference",
        "Every public name, from its docstring. `python docs/reference.py` writes this page.",
    ]
    for prefix, module in _modules():
        parts += [f"## `{prefix}`", _text(module)]
        for name, item in _items(module):
            if not item.__module__.startswith("gaussjax"):
                parts += [f"### `{prefix}.{name}`", "NumPyro's own."]
            elif isinstance(item, type):
                parts += _class(f"{prefix}.{name}", item)
            else:
                parts += [f"### `{prefix}.{name}{_signature(item)}`", _text(item)]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
