"""Write the guides' sample files into docs/examples. All are made from formulas, and none is a measurement."""

import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas
import rasterio

import jaxsiac as js

from .examples import SAMPLES, shown_file
from .running import ROOT


def write_valley() -> None:
    """A winding valley of 300 m by 200 m that falls to the east, with a hydrograph and a shower."""
    x, y = np.meshgrid(np.arange(60) * 5 + 2.5, np.arange(40)[::-1] * 5 + 2.5)
    from_river = y - 100 - 30 * np.sin(2 * np.pi * x / 300)
    channel = 0.6 * np.exp(-((from_river / 12) ** 2))
    hummocks = 0.08 * np.sin(x / 13) * np.cos(y / 11)
    heights = 210 - 0.005 * x + 3e-4 * from_river**2 - channel + hummocks
    placement = rasterio.Affine(5, 0, 500_000, 0, -5, 4_649_200)
    with rasterio.open(
        SAMPLES / "terrain.tif", "w", "GTiff", 60, 40, 1, crs="EPSG:32631", transform=placement, dtype="float32"
    ) as file:
        file.write(heights.astype("float32"), 1)
    inflow = ["time,flow (m3/s)", "2024-03-01 06:00,0", "2024-03-01 06:03,40", "2024-03-01 06:10,10"]
    (SAMPLES / "inflow.csv").write_text("\n".join(inflow) + "\n")
    rain = ["time,rain", "2024-03-01 06:00,30", "2024-03-01 06:10,0"]
    (SAMPLES / "rain.csv").write_text("\n".join(rain) + "\n")


def write_aerofoil() -> None:
    """The NACA 0012 with a sharp trailing edge, in Selig's layout."""
    angles = np.linspace(0, 2 * np.pi, 121)
    x = (1 + np.cos(angles)) / 2
    half_thickness = 0.6 * (0.2969 * np.sqrt(x) - 0.126 * x - 0.3516 * x**2 + 0.2843 * x**3 - 0.1036 * x**4)
    y = np.round(np.sign(np.sin(angles)) * half_thickness, 6) + 0.0
    np.savetxt(SAMPLES / "naca0012.dat", np.c_[x, y], fmt="%9.6f", header="NACA 0012", comments="")


def write_gauges() -> None:
    """Noisy levels from the guide's river, on a finer mesh, with n = 0.03 in the upper reach and 0.045 in the lower."""
    truth = {"mesh.elements": [80], "constants.n_upper": 0.03, "constants.n_lower": 0.045}
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder) / "river.toml"
        case.write_text(shown_file(ROOT / "docs" / "calibration.md", case.name))
        run = js.load_case(case, truth).solve()
    minutes = np.arange(0, 241, 5)
    levels = {
        f"{name} (m)": np.interp(60 * minutes, run.probes.t, run.probe("water_level", name))
        for name in run.probes.names
    }
    table = pandas.DataFrame(levels, pandas.Index(minutes, name="time (min)"))
    table += np.random.default_rng(0).normal(0, 0.02, table.shape)
    table.iloc[1, 1] = np.nan
    table.to_csv(SAMPLES / "gauges.csv", float_format="%.3f")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write_valley()
    write_aerofoil()
    write_gauges()
