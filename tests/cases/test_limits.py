"""Input that would take the memory, or spoil a file after the solve, is refused at once."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import jaxsiac as js
from jaxsiac.solver.solution import blank_solution

CASE = "mesh = { bounds = [0, 1], elements = 2 }\ninitial.u = 1\ntime.end = 1\n"


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (".".join("a" * 30_000) + " = 1", "32 levels"),
        (".".join(['"a"'] * 30_000) + " = 1", "32 levels"),
        ("[" + " . ".join("a" * 30_000) + "]", "32 levels"),
        ("a = " + "[" * 5000 + "]" * 5000, "32 levels"),
        ("a = " + "{ a.a.a.a.a = " * 20 + "1" + " }" * 20, "32 levels"),
        ("".join(f"[k{i}]\n" for i in range(100_001)), "100,000"),
    ],
    ids=range(6),
)
def test_a_case_past_a_limit_names_it(text, limit, tmp_path):
    (tmp_path / "case.toml").write_text(CASE + text)
    with pytest.raises(ValueError, match=f"case.toml.*limit of {limit}"):
        js.load_case(tmp_path / "case.toml")


def test_words_and_comments_do_not_count_towards_the_limits(tmp_path):
    title = "[{" * 50 + ". a" * 50
    (tmp_path / "case.toml").write_text(f"title = '{title}'  # {title}\n{CASE}")
    assert js.load_case(tmp_path / "case.toml").title == title


def test_changes_have_the_same_limit(cli):
    for setting in ("title=" + "[" * 2000 + "]" * 2000, ".".join("a" * 2000) + "=1"):
        assert "limit of 32 levels" in cli("show", "sod", "--set", setting, code=1)
    with pytest.raises(ValueError, match="limit of 32 levels"):
        js.load_case("sod", {"title": functools.reduce(lambda inner, _: [inner], range(2000), 1)})


def test_a_name_that_no_file_can_hold_is_refused_before_anything_is_lost(tmp_path):
    with pytest.raises(ValueError, match=r"probe 'a\\x00b'"):
        js.load_case("sod", {"probes": {"a\0b": 0.5}})
    scheme = js.Scheme(js.Burgers(), js.DGSEM(js.Mesh([(0, 1)] * 2, [1, 1]), 1))
    solution = dataclasses.replace(blank_solution(scheme, [0.0], np.ones((1, 1, 1, 2, 2))), fields=("u\x07",))
    with pytest.raises(ValueError, match="control character"):
        js.export_vtk(tmp_path / "v", solution)
    assert not [*tmp_path.iterdir()]


def test_the_initial_condition_of_a_case_may_first_be_asked_for_under_jit():
    case = js.load_case("storm", {"mesh.cell_size": 25, "initial.depth": 1})
    assert jax.jit(lambda a: a * case.u0[0].mean())(2.0) == 2
    assert np.asarray(case.u0)[0].min() == 1
