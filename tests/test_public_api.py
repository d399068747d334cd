"""The public names stay as promised, and the manual stays true to them."""

import operator
import re
from pathlib import Path

import pytest

import jaxais
from tools import snapshot, surface

ROOT = Path(__file__).parents[1]


def test_nothing_promised_has_broken():
    assert not snapshot.breaks(snapshot.promised(), snapshot.current())


def test_the_snapshot_is_current():
    assert snapshot.current() == snapshot.promised(), "run make api"


def test_every_public_module_has_a_page_and_every_page_is_in_the_site():
    pages = {path.relative_to(ROOT / "docs").as_posix(): path for path in ROOT.glob("docs/**/*.md")}
    for module in surface.MODULES:
        assert f"\n::: {module}\n" in pages[f"api/{module.rpartition('.')[2]}.md"].read_text(encoding="utf-8")
    notebooks = [f"notebooks/{path.stem}.md" for path in ROOT.glob("notebooks/*.ipynb")]
    listed = re.findall(r"[\w/]+\.md$", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(["index.md", *pages, *notebooks])


def test_every_public_name_has_a_docstring():
    entries = [entry for module in surface.MODULES for entry in surface.entries(module)]
    methods = [member for entry in entries for member in entry.members if member.parameters is not None]
    assert [entry.name for entry in entries + methods if not entry.doc] == []


@pytest.mark.parametrize(
    ("signature", "is_break"),
    [
        ("key x * n rate=1", False),
        ("key x * rate=1 n=5 more=None", False),
        ("key x y=0 * n rate=1", False),
        ("x key * n rate=1", True),
        ("key * x n rate=1", True),
        ("key x * size rate=1", True),
        ("key x * n rate=2", True),
        ("key x * n rate", True),
        ("key x * n rate=1 more", True),
    ],
)
def test_a_break_would_be_seen(signature, is_break):
    old = {"f": ["key", "x", "*", "n", "rate=1"]}
    assert bool(snapshot.breaks(old, {"f": signature.split(), "g": None})) == is_break
    assert snapshot.breaks(old, {}) == ["f is gone"]


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], page.name


def test_the_table_of_methods_names_only_what_exists():
    for name in re.findall(r"(?<!\[)`(?:jaxais\.)?([\w.]+)`", (ROOT / "docs/methods.md").read_text(encoding="utf-8")):
        assert name == "jaxais" or operator.attrgetter(name)(jaxais)
