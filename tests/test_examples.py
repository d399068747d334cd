"""The examples in the README, the docs and the notebooks run as written, and without a warning."""

import json
import re
import shlex
from pathlib import Path

import pytest

from jaxais.cli import main

ROOT = Path(__file__).parents[1]
TEXTS = {page: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
PAGES = [page for page, text in TEXTS.items() if "```python" in text]


# This one computes for longer than it compiles.
NOTEBOOKS = [
    pytest.param(path, marks=[pytest.mark.optimised] * (path.stem == "a_particle_filter"))
    for path in sorted(ROOT.glob("notebooks/*.ipynb"))
]


@pytest.mark.parametrize("path", [*PAGES, *NOTEBOOKS], ids=lambda path: path.name)
def test_python_examples(path, float32, capsys):
    if path.suffix == ".md":
        blocks = re.findall(r"```python\n(.*?)```", TEXTS[path], re.DOTALL)
    else:
        blocks = ["".join(c["source"]) for c in json.loads(path.read_text())["cells"] if c["cell_type"] == "code"]
    exec(compile("\n".join(blocks), path.name, "exec"), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    assert printed
    assert not re.search(r"\bnan\b", printed)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "command", re.findall(r"^jaxais (.*)$", TEXTS[ROOT / "docs/guides/mse_study.md"], re.MULTILINE)
)
def test_commands(command):
    assert main(shlex.split(command)) == 0
