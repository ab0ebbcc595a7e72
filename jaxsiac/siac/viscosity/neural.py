"""A small learned viscosity."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...support.arguments import whole_number
from ...support.arrays import divide
from ...support.primitives import larger
from .indicators import AbstractScaleFree, Elements, Indicators

_FEATURES = 4


class NeuralViscosity(AbstractScaleFree):
    """An artificial viscosity that a small neural network sets in each element.

    Use it in place of `EntropyViscosity` when there are references to train on. The viscosity is
    ν = Δx·max|f′|·3s/(1 + 20s)·exp(network), where s = h²·residual/(Δx·max|f′|) has no units. `Indicators` defines
    these quantities.

    The network has one tanh layer, and reads the logarithms of s and of the element's roughness, variation and
    jump. The factor s keeps smooth regions free of viscosity. It starts near the default entropy viscosity; train
    it with `tune`.

    Args:
        hidden: the number of hidden units, up to 1024.
        seed: the random seed of the initial weights.

    Raises:
        ValueError: if either is out of range.
    """

    input_weights: Float[Array, "features hidden"]
    input_bias: Float[Array, " hidden"]
    output_weights: Float[Array, " hidden"]
    output_bias: Float[Array, ""]

    def __init__(self, hidden: int = 12, seed: int = 0) -> None:
        hidden = whole_number("hidden", hidden, most=1024)
        random = np.random.default_rng(whole_number("seed", seed, least=0))
        weights = (
            random.normal(size=(_FEATURES, hidden)),
            0.5 * random.normal(size=hidden),
            np.zeros(hidden),
            np.zeros(()),
        )
        self.input_weights, self.input_bias, self.output_weights, self.output_bias = weights  # type: ignore[assignment]

    def __call__(self, indicators: Indicators) -> Elements:
        first_order = indicators.width * indicators.speed
        sensor = divide(indicators.node_gap**2 * indicators.residual, first_order)
        features = jnp.stack([sensor, indicators.roughness, indicators.variation, indicators.jump])
        # From 1e-5 to 1, the range in which these tell shocks from waves, onto [-1, 1].
        inputs = 1 + 0.4 * jnp.log10(larger(features, 0.0) + 1e-5).reshape(_FEATURES, 1, -1)
        hidden = jnp.tanh(jnp.sum(self.input_weights[..., None] * inputs, axis=0) + self.input_bias[:, None])
        output = jnp.sum(self.output_weights[:, None] * hidden, axis=0) + self.output_bias
        gain = 3 * jnp.exp(4 * jnp.tanh(output / 4)).reshape(sensor.shape)
        return first_order * gain * sensor / (1 + 20 * sensor)
