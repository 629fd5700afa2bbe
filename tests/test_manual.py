"""Run the code in the README, the manual and the examples."""

import re
import runpy
import sys
from pathlib import Path

import pytest

import treenet as tn
from treenet import markov

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def name(path):
    return path.name


@pytest.fixture
def pyplot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pytest.importorskip("matplotlib").use("agg")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield pyplot
    pyplot.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if CODE.search(page.read_text("utf-8"))], ids=name)
def test_the_code_on_a_page_runs(page, pyplot, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(CODE.findall(page.read_text("utf-8"))), "utf-8")
    assert {"tn", "markov"} & set(runpy.run_path(str(script)))


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", CODE.sub("", page.read_text("utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_everything_public():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text("utf-8")))
    modules = tn, markov, tn.sketching, tn.network, tn.functions, tn.plotting
    assert {name for module in modules for name in module.__all__} - words == set()


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/[!_]*.py")), ids=name)
def test_an_example_writes_its_pictures(example, pyplot, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(example), "--quick", "--output", str(tmp_path / "out")])
    monkeypatch.syspath_prepend(example.parent)
    runpy.run_path(str(example), run_name="__main__")
    pictures = list((tmp_path / "out").glob("*.png"))
    assert len(pictures) == (3 if example.name.startswith("ginzburg") else 1)
    assert all(pyplot.imread(picture).std() > 0.01 for picture in pictures)
    assert not re.search(r"\bnan\b", capsys.readouterr().out)
