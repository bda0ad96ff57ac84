"""A Griffe extension: docstrings that are written for `help()`, made ready for the site."""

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
        """A method of a private base has no page there, so it goes to the class that inherits it."""
        found = list(_public_classes(pkg))
        public = {item.path for item in found}
        for item in found:
            for base in item.mro():
                if base.path in public:
                    break
                for name, member in base.members.items():
                    if name not in item.members and member.docstring:
                        item.members[name] = griffe.Alias(name, member, parent=item)
