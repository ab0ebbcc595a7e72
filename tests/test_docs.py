"""The manual's examples run, and it names the whole interface."""

import inspect
import operator
import re
import shutil
import subprocess
import sys
from functools import cached_property

import pytest
from helpers import ROOT

import jaxsiac as js
from manual import examples, reference

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "tuning" / "README.md"]
WITH_EXAMPLES = [page for page in PAGES if examples.has_examples(page)]


def by_name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=by_name)
@pytest.mark.usefixtures("_shared_compilations")
def test_examples_give_what_their_page_shows(page, tmp_path):
    assert examples.unmet_claims(page, tmp_path, examples.run(page, tmp_path)) == []


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=by_name)
def test_examples_check_their_results(page):
    blocks = examples.blocks(page)
    code = "".join(block.text for block in blocks if block.language == "python")
    assert "assert" in code or (not code and any(block.title == "Output" for block in blocks))


def test_a_page_that_shows_other_output_or_a_missing_picture_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        '```toml title="note.toml"\nlift = 0.35\n```\n'
        '```python\nprint(open("note.toml").read().strip(), "at Mach 0.8")\n```\n'
        '```text title="Output"\nlift = 0.351\nlift = 0.4\ndrag = 0.35\n```\n'
        '```text title="rain.csv"\ntime,snow\n```\n'
        '![A polar](polar.png "sweep.png")\n'
    )
    printed = examples.run(page, tmp_path / "run")
    unmet = examples.unmet_claims(page, tmp_path / "run", printed)
    assert unmet == ["sweep.png", "lift = 0.4", "drag = 0.35", "rain.csv"]
    page.write_text("```python\nassert 1 > 2\n```\n")
    with pytest.raises(RuntimeError, match="AssertionError"):
        examples.run(page, tmp_path / "again")


@pytest.mark.parametrize("page", PAGES, ids=by_name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([^)# ]+)", page.read_text("utf-8"))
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
    assert "built with <code>--quick</code>" in (tmp_path / "site/gallery.html").read_text("utf-8")
    method = (tmp_path / "site/method.html").read_text("utf-8")
    assert "<mfrac>" in method and "\\frac" not in method and "<p>, " not in method
    (tmp_path / "docs/water.md").write_text("# Water\n\n[Shores](subcells.md#shores)\n")
    assert (result := build()).returncode != 0 and "anchor does not exist" in result.stdout + result.stderr


@pytest.mark.slow
def test_formulas_are_typeset_but_code_is_left_alone():
    from manual.formulas import typeset

    code = "`$HOME and $PATH`\n```sh\necho $a $b\n```\n"
    assert typeset(code) == code
    assert "<msub><mi>c</mi><mi>E</mi></msub>" in typeset("The constant $c_E$.")
    with pytest.raises(ValueError, match="nonsense"):
        typeset(r"$\nonsense x$")
