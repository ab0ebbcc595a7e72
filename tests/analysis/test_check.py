"""`check_part` passes sound parts, and names the fault of each broken one."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from own_parts import Mirror

import jaxsiac as js
from jaxsiac.analysis.checks.properties import PROPERTIES

slow = pytest.mark.slow


def flux(extra):
    class Flux(js.AbstractFlux):
        def __call__(self, equation, left, right, axis):
            return js.LaxFriedrichs()(equation, left, right, axis) + extra(left, right)

    return Flux()


class Leaky(js.AbstractCorrection):
    def __call__(self, stage, dissipation):
        term = js.LocalCorrection()(stage, dissipation)
        return term._replace(c=term.c - stage.mean(stage.u) * stage.mean((stage.u - stage.mean(stage.u)) ** 2))


@dataclasses.dataclass(frozen=True)
class Skewed(js.AbstractFilter):
    height: float = 1.0
    breaks = np.array([-0.25, 0.75])

    def kernel(self, x):
        return self.height * ((x > -0.25) & (x < 0.75))


class Lopsided(js.AbstractBoundary):
    def outside(self, equation, inside, side):
        return inside * (1 + side.outward / 4)


class Slow(js.Equation):
    def flux(self, u, axis):
        return u**2 / 2

    def entropy(self, u):
        return u[0] ** 2

    def speed(self, u, axis):
        return jnp.abs(u[0]) / 2


@pytest.mark.parametrize(
    ("part", "options"),
    [
        (js.LaxFriedrichs(), {}),
        *(
            pytest.param(*row, marks=slow)
            for row in [
                (js.HLLC(), {"equation": js.Euler(), "dim": 2, "skip": ["gradients"]}),
                (js.ShallowWater(), {}),
                (js.Dirichlet(1.0), {}),
                (js.Wall(), {"equation": js.Euler()}),
                (js.NoSlip(temperature=1.0), {"equation": js.NavierStokes()}),
                (js.SIAC(3, 2), {}),
                (js.PairwiseCorrection(), {"equation": js.Euler()}),
                (js.BlendedCorrection(), {}),
                (js.NeuralViscosity(), {}),
            ]
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_built_in_parts_pass(part, options):
    assert {"consistency", "gradients"} <= {*js.check_part(part, **options).passed, *options.get("skip", ())}


@pytest.mark.parametrize(
    ("part", "failing", "words"),
    [
        (flux(lambda a, b: 0.01 * (a + b) ** 2), "consistency", "between equal states"),
        (flux(lambda a, b: jnp.where(a > 0, 0.1 * (a - b), 0)), "symmetry", "mirrored along x"),
        (flux(lambda a, b: jnp.sqrt((a - b) ** 2)), "gradients", "the state is not finite"),
        (Leaky(), "conservation", "mass is made"),
        (Skewed(2.0), "consistency", "integral is 2"),
        pytest.param(Skewed(), "symmetry", "mirrored", marks=slow),
        (Lopsided(), "symmetry", "skip="),
        (Slow(), "consistency", "speed is below"),
    ],
)
def test_each_fault_is_named(part, failing, words):
    report = js.check_part(part, throw=False)
    assert list(report.failures) == [failing] and words in report.failures[failing].lower()


def test_failures_raise_unless_they_are_meant():
    with pytest.raises(ValueError, match="symmetry: FAILS"):
        js.check_part(Lopsided(), skip=["gradients"])
    assert js.check_part(Lopsided(), skip=["symmetry", "gradients"]).passed == ("consistency",)
    with pytest.raises(TypeError, match="Call it"):
        js.check_part(Lopsided)


@slow
def test_every_space_that_takes_a_part_is_tried():
    class Porous(Mirror):
        def ghosts(self, equation, mirrored, side):
            return jnp.broadcast_to(side.mean, mirrored.shape)

    report = js.check_part(Porous(), js.ShallowWater(), skip=["consistency", "symmetry", "gradients"], throw=False)
    assert report.spaces == ("DGSEM", "ModalDG", "SubcellDG")
    assert report.failures["conservation"].startswith("On SubcellDG: outside makes a wall")
    assert js.check_part(js.LocalCorrection(), skip=list(PROPERTIES)).spaces == ("DGSEM", "ModalDG")


def test_the_check_of_a_law_does_not_advise_another_law():
    class Traffic(js.Equation):
        def flux(self, u, axis):
            return u * (1 - u)

        def entropy(self, u):
            return u[0] ** 2 / 2

    report = js.check_part(Traffic(), skip=["consistency", "conservation", "gradients"])
    assert "Define reflect" in report.skipped["symmetry"]


def test_the_report_says_in_which_dimension_it_holds():
    assert "tested in 2D alone" in str(js.check_part(js.LaxFriedrichs(), dim=2, skip=list(PROPERTIES)))
