"""The manual's examples run, and it names the whole interface."""

import re

import pytest
from helpers import ROOT, python

import jaxsiac as js

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "tuning" / "README.md"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=pytest.mark.slow) for p in PAGES if blocks(p, "python")],
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert python("\n".join([*blocks(page, "python"), "print('reached the end')"]), MPLBACKEND="Agg").endswith(
        "reached the end\n"
    )


def test_the_example_case_runs(tmp_path):
    (tmp_path / "case.toml").write_text("\n".join(blocks(ROOT / "docs" / "cases.md", "toml")))
    assert js.load_case(tmp_path / "case.toml").solve().ok


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_interface_page_lists_every_public_name():
    text = (ROOT / "docs" / "interface.md").read_text("utf-8")
    names = [*js.__all__, *js.analysis.__all__, *js.exact.__all__, *js.plot.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
