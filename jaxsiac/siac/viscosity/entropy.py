"""The entropy viscosity."""

from typing import Literal

import equinox as eqx

from ...support.annotations import Scalar, ScalarLike
from ...support.arguments import parameter
from ...support.primitives import smaller
from ...support.ranges import NOT_NEGATIVE, Range
from .indicators import AbstractScaleFree, Elements, Indicators


class EntropyViscosity(AbstractScaleFree):
    """The entropy viscosity, after Guermond, Pasquetti and Popov (2011), which follows the entropy residual.

    Use this artificial viscosity with an entropy correction to capture shocks on `DGSEM` or `ModalDG`, and fit its two
    constants with `tune`. In each element ν = min(ν_E, ν_max), with ν_E = c_E h² max|D_h| / ‖U − Ū‖∞ and ν_max = c_max
    Δx max|f′|. D_h is the entropy residual, U the entropy, h the smallest gap between Lobatto nodes, and Δx the
    element's width.

    Args:
        c_E: the factor of the entropy residual, a parameter of 0 or more. A larger one switches the viscosity on
            sooner.
        c_max: the factor of the first-order viscosity that caps ν, a parameter of 0 or more.
        face_flux: the entropy flux on faces within D_h. "consistent" is {{w}}·f^num − {{ψ}}, where {{·}} is the mean of
            the two sides. "upwind" is {{F}} + λ(u⁻ − u⁺)/2, for scalar laws; it depends on the units of u.

    Raises:
        ValueError: if a constant is negative, or `face_flux` is another word.
    """

    c_E: Scalar
    c_max: Scalar
    face_flux: str = eqx.field(static=True)

    def __init__(
        self,
        c_E: ScalarLike = 3.0,
        c_max: ScalarLike = 0.15,
        face_flux: Literal["consistent", "upwind"] = "consistent",
    ) -> None:
        if face_flux not in ("consistent", "upwind"):
            raise ValueError(f"face_flux must be 'consistent' or 'upwind'; got {face_flux!r}.")
        self.c_E = parameter("c_E", c_E, least=0)
        self.c_max = parameter("c_max", c_max, least=0)
        self.face_flux = face_flux

    def __call__(self, indicators: Indicators) -> Elements:
        return smaller(
            self.c_E * indicators.node_gap**2 * indicators.residual_with(upwind=self.face_flux == "upwind"),
            self.c_max * indicators.width * indicators.speed,
        )

    def parameter_ranges(self) -> dict[str, Range]:
        """Neither constant is negative."""
        return {"c_E": NOT_NEGATIVE, "c_max": NOT_NEGATIVE}
