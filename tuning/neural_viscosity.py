"""Train a neural viscosity and the two constants on random Burgers data, and score both on other data."""

from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxsiac as js

TS = [0.3, 0.6, 1.0]
TRAINING, UNSEEN = range(32), range(1000, 1064)


def random_wave(seed: int) -> Callable[[np.ndarray], np.ndarray]:
    """Four Fourier modes and a mean."""
    random, k = np.random.default_rng(seed), np.arange(1, 5)
    sizes, phases, mean = random.normal(size=4) / k**1.5, random.uniform(0, 2 * np.pi, 4), random.uniform(-0.5, 0.5)
    return lambda x: mean + np.sin(np.pi * k * x[..., None] + phases) @ sizes


def main() -> None:
    """Print the mean scores on the unseen data."""
    space = js.DGSEM(js.Mesh([(0, 2)], [32]), 3)
    scheme = js.Scheme(js.Burgers(), space, js.PairwiseCorrection(), js.EntropyViscosity())
    u0 = {seed: space.interpolate(random_wave(seed)) for seed in (*TRAINING, *UNSEEN)}
    references = {seed: js.finite_volume(scheme, random_wave(seed), TS, cells=4000) for seed in u0}
    data = [u0[seed] for seed in TRAINING], [references[seed] for seed in TRAINING]
    models = {
        "default constants": scheme,
        "tuned constants": js.tune(scheme, *data, iterations=60).scheme,
        "neural": js.tune(scheme.replace(viscosity=js.NeuralViscosity()), *data, iterations=200).scheme,
    }
    js.save(Path("out") / "neural.toml", models["neural"], overwrite=True)
    targets = [js.Target(scheme, references[seed]) for seed in UNSEEN]
    for name, model in models.items():
        runs = js.solve_batch(model, [u0[seed] for seed in UNSEEN], TS)
        scores = [
            (js.ErrorAndOvershoot()(runs[i], t), t.error(runs[i]), t.overshoot(runs[i])) for i, t in enumerate(targets)
        ]
        (loss, error, overshoot), worst = np.mean(scores, axis=0), np.max(scores, axis=0)[2]
        print(f"{name}: loss {loss:.4f}, error {error:.4f}, overshoot {overshoot:.2%} (at worst {worst:.2%})")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
