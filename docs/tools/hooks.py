"""MkDocs hooks: the notebooks become pages, and formulas become MathML, which needs no script."""

import base64
import html
import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"


def _page_of(notebook):
    """Its text, and its pictures by name, from the outputs that it has stored."""
    parts, pictures = [], {}
    for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            parts.append(source.replace("](../docs/", "](../").replace(".ipynb)", ".md)"))
            continue
        parts.append(f"```python\n{source}\n```")
        for output in cell["outputs"]:
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                name = f"{notebook.stem}_{len(pictures) + 1}.png"
                pictures[name] = base64.b64decode("".join(data["image/png"]))
                parts.append(f"![The picture that the code above draws]({name})")
            elif text := "".join(data["text/plain"]).rstrip():
                parts.append(f"```text\n{text}\n```")
    parts.insert(1, f"[Download this page as a notebook]({notebook.name}).")
    return "\n\n".join(parts), pictures


def on_files(files, config):
    for notebook in sorted(NOTEBOOKS.glob("*.ipynb")):
        text, pictures = _page_of(notebook)
        contents = {f"{notebook.stem}.md": text, notebook.name: notebook.read_bytes(), **pictures}
        for name, content in contents.items():
            files.append(File.generated(config, f"tutorials/{name}", content=content))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\(\.\./notebooks/(\w+)\.ipynb\)", r"](tutorials/\1.md)", markdown)


def on_page_content(content, **_):
    def rendered(match):
        display = "block" if match[1] == "div" else "inline"
        formula = convert(html.unescape(match[2]), display=display)
        return f'<{match[1]} class="arithmatex">{formula}</{match[1]}>'

    pattern = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(pattern, rendered, content, flags=re.S)
