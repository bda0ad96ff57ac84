"""Run the examples of the manual, and store what they print and draw.

A text block straight after an example takes its output, and the pictures after that its figures.
Arguments name the pages. By default all are run, each in a new process.
"""

import contextlib
import io
import multiprocessing
import os
import re
import sys
import tempfile
from pathlib import Path

from tests.manual import PAGES, code_of, write_scan

EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?P<output>\n```text\n.*?^```\n)?"
    r"(?P<pictures>(?:\n!\[[^\n]*\]\([^\n]*\)\n)*)",
    re.S | re.M,
)


def refresh(page):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    names = {"__name__": "__main__"}

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        paths = re.findall(r"\((\S*)\)\n", example["pictures"])
        for path, number in zip(paths, plt.get_fignums(), strict=True):
            plt.figure(number).savefig(page.parent / path, dpi=90, bbox_inches="tight")
        plt.close("all")
        text = printed.getvalue().rstrip()
        output = f"\n```text\n{text}\n```\n" if text else ""
        return f"```python\n{example['code']}```\n{output}{example['pictures']}"

    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        write_scan(Path(folder))
        page.write_text(EXAMPLE.sub(run, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    failed = []
    for page in [Path(name).resolve() for name in sys.argv[1:]] or filter(code_of, PAGES):
        process = multiprocessing.get_context("spawn").Process(target=refresh, args=(page,))
        process.start()
        process.join()
        failed += [page.name] * bool(process.exitcode)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
