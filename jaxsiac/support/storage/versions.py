"""The version of every stored format."""

import numpy as np

from .writing import PathLike

# The newest version of each stored format. A change of format raises it and adds a migration.
FORMATS = {
    "case": 1,
    "solution": 1,
    "scheme": 1,
    "sweep": 1,
    "tuning history": 1,
    "run checkpoint": 1,
    "tuning checkpoint": 1,
    "calibration checkpoint": 1,
    "dataset": 1,
    "dataset progress": 1,
    "finishing mark": 1,
    "check report": 1,
    "check verdict": 1,
}


def check_version(kind: str, version: object, path: PathLike) -> None:
    """Raise unless this release reads that version of the format."""
    if isinstance(version, bool) or not isinstance(version, int | np.integer) or version < 1:
        raise ValueError(f"{path} is not a jaxsiac {kind} file: it has no valid format version.")
    if version > FORMATS[kind]:
        raise ValueError(
            f"{path} has {kind} format {version}, and this jaxsiac reads up to {FORMATS[kind]}. Upgrade jaxsiac."
        )
