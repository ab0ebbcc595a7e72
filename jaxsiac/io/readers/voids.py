"""Missing values: finding those that a file does not declare, and filling the voids of a map."""

import numpy as np
from jaxtyping import Bool, Float

from ...support.annotations import Vector

# What stands for a value that was never written: NetCDF's defaults, and the customs of other programs.
_NEGATIVE_FILLS = (-999, -999.25, -999.9, -9999, -32767, -32768, -99999, -2147483647)
_FILLS = (*_NEGATIVE_FILLS, 9.969209968386869e36, 1e20, 1e30, -1e30, -3.4028235e38)
# No height, roughness or rate is this large, so it is some program's mark, however many digits were printed.
_HUGE = 1e19


def find_voids(values: Float[np.ndarray, "*grid"]) -> Bool[np.ndarray, "*grid"]:
    """Where values are not finite, or are one of the usual marks of a missing value.

    A sea floor can lie at -999 m, so a mark counts as a value where its neighbours lead down to it.
    """
    from scipy import ndimage

    voids = ~(np.abs(values) < _HUGE)
    low = (values < -900) & ~voids
    lows = values[low]
    marks = {}
    for fill in _NEGATIVE_FILLS:
        # The tolerance is that of float32.
        if (found := np.abs(lows - fill) <= 1e-7 * -fill).any():
            marks[fill] = np.zeros(values.shape, bool)
            marks[fill][low] = found
            voids |= marks[fill]
    valid = ~voids
    for fill, marked in marks.items():
        near = valid & (values <= (0.5 if fill > -1000 else 0.9) * fill)
        if near.any():
            voids &= ~ndimage.binary_propagation(near, mask=near | marked)
    return voids


def find_fills(values: Vector) -> Bool[np.ndarray, " rows"]:
    """Where a column of any quantity is not finite, or else has a usual mark that lies far beyond its other values."""
    found = ~np.isfinite(values)
    for end in () if found.any() else (values.min(), values.max()):
        if np.isclose(end, _FILLS, rtol=1e-5, atol=0).any():
            found |= (values == end) & (abs(end) > (10 * np.abs(values[values != end]).max(initial=0) or 1e35))
    return found


def unwritten(stored: Float[np.ndarray, "*grid"], dtype: np.dtype) -> Bool[np.ndarray, "*grid"]:
    """Where integers have NetCDF's default fill, at the end of their range, and no other value comes near it."""
    if dtype.kind not in "iu" or dtype.itemsize == 1:
        return np.zeros(stored.shape, bool)
    shares = stored / (np.iinfo(dtype).max if dtype.kind == "u" else np.iinfo(dtype).min + 1)
    return (shares == 1) & ~((shares > 0.9) & (shares != 1)).any()


def nearest_filled(x: list[Vector], values: Float[np.ndarray, "*grid"]) -> Float[np.ndarray, "*grid"]:
    """The values, with the nearest valid one in place of each NaN."""
    from scipy import ndimage

    if not (voids := np.isnan(values)).any():
        return values
    spacing = [np.median(np.diff(axis)) for axis in x]
    nearest = ndimage.distance_transform_edt(voids, spacing, return_distances=False, return_indices=True)
    return values[*nearest]


def interpolated(
    x: list[Vector], values: Float[np.ndarray, "*grid"], wanted: Bool[np.ndarray, "*grid"]
) -> Float[np.ndarray, "*grid"]:
    """The values, joined linearly across the `wanted` voids. Voids that no values surround stay NaN."""
    from scipy import interpolate, ndimage, spatial

    def points(mask: Bool[np.ndarray, "*grid"]) -> Float[np.ndarray, "points dim"]:
        # Map coordinates would cost the triangulation its digits.
        return np.stack([axis[index] - axis[0] for axis, index in zip(x, np.nonzero(mask), strict=True)], axis=1)

    voids = np.isnan(values)
    wanted = wanted & voids
    if not wanted.any():
        return values
    rim = ndimage.binary_dilation(voids, np.ones((3,) * len(x), bool)) & ~voids
    filled = values.copy()
    if len(x) == 1:
        filled[wanted] = np.interp(x[0][wanted], x[0][rim], values[rim])
        return filled
    try:
        filled[wanted] = interpolate.griddata(points(rim), values[rim], points(wanted))
    except spatial.QhullError:
        # The rim is a straight line, which surrounds nothing.
        return values
    return filled
