"""The manual's examples run, and it names the whole interface."""

import inspect
import operator
import re
import shutil
import subprocess
import sys
from functools import cached_property

import pytest
from helpers import ROOT, python

import jaxsiac as js
from manual import reference

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "tuning" / "README.md"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=pytest.mark.slow) for p in PAGES if blocks(p, "python")],
)
@pytest.mark.usefixtures("_shared_compilations")
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert python("\n".join([*blocks(page, "python"), "print('reached the end')"]), MPLBACKEND="Agg").endswith(
        "reached the end\n"
    )


@pytest.mark.slow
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


def public():
    """Each name of the reference with its object, and likewise each member that is no plain attribute."""
    for title in reference.NAMES:
        for name, members in reference.entries(title).items():
            yield name, (owner := operator.attrgetter(name)(js))
            for member in members:
                assert hasattr(owner, member) or any(member in inspect.get_annotations(c) for c in owner.__mro__)
                if callable(found := getattr(owner, member, None)) or isinstance(found, property | cached_property):
                    yield f"{name}.{member}", found


def test_the_reference_holds_every_public_name():
    modules = ("analysis", "exact", "plot")
    names = {*js.__all__, *(f"{m}.{name}" for m in modules for name in getattr(js, m).__all__)}
    assert {name for title in reference.NAMES for name in reference.entries(title)} == names - {*modules, "__version__"}


def gaps_in(name, item):
    text = item.__doc__ or ""
    if not text.strip() or text.startswith(f"{name}("):
        return ["the docstring"]
    if not callable(item) or name in reference.GIVEN or inspect.isabstract(item):
        return []
    signature = inspect.signature(item.__init__ if isinstance(item, type) and not issubclass(item, tuple) else item)
    # The fields of a result may be members with docstrings of their own.
    members = next((reference.entries(t)[name] for t in reference.NAMES if name in reference.entries(t)), [])
    arguments = [a for a in signature.parameters if a not in ("self", *members)]
    gaps = [a for a in arguments if not re.search(rf"^ +\**{a}: \S", text, re.MULTILINE)]
    returns = not isinstance(item, type) and signature.return_annotation is not None
    return gaps + ["Returns"] * (returns and "Returns:" not in text)


def test_every_public_name_explains_its_arguments_and_its_result():
    assert {name: gaps for name, item in public() if (gaps := gaps_in(name, item))} == {}


@pytest.mark.slow
def test_the_site_builds_and_a_broken_link_fails_it(tmp_path):
    for name in ("jaxsiac", "manual", "docs", "notebooks", "tuning"):
        shutil.copytree(ROOT / name, tmp_path / name)
    for name in ("README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)

    def build():
        return subprocess.run([sys.executable, "-m", "manual", "--quick"], cwd=tmp_path, capture_output=True, text=True)

    assert (result := build()).returncode == 0, result.stderr
    assert "the save times, in increasing order" in (tmp_path / "site/reference/solving.html").read_text("utf-8")
    assert all(f'id="{name}"' in (tmp_path / "site/gallery.html").read_text("utf-8") for name in js.problems())
    (tmp_path / "docs/water.md").write_text("# Water\n\n[Shores](subcells.md#shores)\n")
    assert (result := build()).returncode != 0 and "anchor does not exist" in result.stdout + result.stderr
