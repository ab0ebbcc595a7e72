"""Reading a small window of a large terrain model."""

import resource
import time

import numpy as np

import jaxsiac as js

_CELLS = 10_000
_EAST, _NORTH = 500_000.0, 4_649_000.0


def write(path: str) -> None:
    """A raster of 1 m cells, in the format that the suffix names."""
    import rasterio
    import xarray

    centres = np.arange(_CELLS) + 0.5
    heights = np.add.outer(200 + centres[::-1] / 50, 5 * np.sin(centres / 90)).astype("float32")
    if path.endswith(".nc"):
        coordinates = {"x": _EAST + centres, "y": _NORTH + centres[::-1]}
        xarray.Dataset({"z": (("y", "x"), heights)}, coordinates).to_netcdf(path, engine="h5netcdf")
        return
    options = {"driver": "GTiff", "compress": "deflate"} if path.endswith(".tif") else {"decimal_precision": 2}
    corner = rasterio.Affine(1, 0, _EAST, 0, -1, _NORTH + _CELLS)
    with rasterio.open(
        path, "w", width=_CELLS, height=_CELLS, count=1, dtype="float32", transform=corner, **options
    ) as file:
        file.write(heights, 1)


def window(path: str) -> dict[str, float]:
    """The seconds to read 200 m near the file's end, and the peak memory of this process in GB."""
    started = time.perf_counter()
    bed = js.read_bed(path, js.Mesh([(_EAST + 100, _EAST + 300), (_NORTH + 100, _NORTH + 300)], [25, 25]))
    seconds = time.perf_counter() - started
    np.testing.assert_allclose(bed(_EAST + 200, _NORTH + 250), 205 + 5 * np.sin(200 / 90), atol=0.01)
    return {"seconds": seconds, "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}
