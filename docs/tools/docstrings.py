"""A Griffe extension: docstrings that are written for `help()`, made ready for the site."""

import collections
import importlib
import inspect
import itertools
import re
import textwrap

import griffe


def _for_the_site(text):
    text, _, example = text.partition("\nExample:\n")
    # Arguments that share one description.
    text = re.sub(
        r"^    (\w+(?:, \w+)+):", lambda m: f"    {m[1].replace(' ', '')}:", text, flags=re.M
    )
    if example:
        text += f"\n**Example:**\n\n```python\n{textwrap.dedent(example)}\n```"
    return text


def _public_classes(module):
    for name in module.exports or ():
        # NumPyro's own classes are not read.
        if (item := module[name]).is_alias and not item.target_path.startswith("gaussjax"):
            continue
        item = item.final_target if item.is_alias else item
        if item.is_module:
            yield from _public_classes(item)
        elif item.is_class:
            yield item


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = _for_the_site(obj.docstring.value)

    def on_package(self, *, pkg, **_):
        found = list(_public_classes(pkg))
        heirs = collections.defaultdict(list)
        for item in found:
            _set_constructor(item)
            for base in itertools.takewhile(lambda base: base not in found, item.mro()):
                heirs[base.path].append((item, base))
        # A private base has no page, so its methods go to those that inherit them.
        for pairs in heirs.values():
            for item, base in pairs[:1] if len(pairs) > 3 else pairs:
                for name, member in base.members.items():
                    if name not in item.members and member.docstring:
                        item.members[name] = griffe.Alias(name, member, parent=item)


def _set_constructor(item):
    """Equinox makes it at run time. Users never call that of a result."""
    item.members.pop("__init__", None)
    kind = getattr(importlib.import_module(item.module.path), item.name)
    if "\nArgs:\n" not in item.docstring.value:
        item.members["__init__"] = griffe.Function("__init__", parent=item)
        return
    parameters = [griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)]
    for own in inspect.signature(kind).parameters.values():
        default = None if own.default is own.empty else repr(own.default)
        how = griffe.ParameterKind(own.kind.description)
        parameters.append(griffe.Parameter(own.name, kind=how, default=default))
    shown = griffe.Parameters(*(own for own in parameters if not own.name.startswith("_")))
    item.members["__init__"] = griffe.Function("__init__", parameters=shown, parent=item)
