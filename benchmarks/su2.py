"""SU2 on the transonic NACA 0012, on the points of our O-grid. It needs SU2_CFD on the path, as from conda-forge."""

import csv
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from aerofoils import SHARP_END, naca

import jaxsiac as js

# The scheme of Jameson, Schmidt and Turkel with implicit multigrid, until the drag has settled to a tenth of a count.
SETTINGS = """
SOLVER= EULER
MACH_NUMBER= 0.8
AOA= 1.25
FREESTREAM_PRESSURE= 101325.0
FREESTREAM_TEMPERATURE= 288.15
REF_LENGTH= 1.0
REF_AREA= 1.0
MARKER_EULER= ( wall )
MARKER_FAR= ( far )
MARKER_MONITORING= ( wall )
CONV_NUM_METHOD_FLOW= JST
JST_SENSOR_COEFF= ( 0.5, 0.02 )
TIME_DISCRE_FLOW= EULER_IMPLICIT
CFL_NUMBER= 50
LINEAR_SOLVER= FGMRES
LINEAR_SOLVER_PREC= ILU
LINEAR_SOLVER_ITER= 10
LINEAR_SOLVER_ERROR= 0.05
MGLEVEL= 2
MGCYCLE= V_CYCLE
ITER= 1500
CONV_FIELD= DRAG
CONV_CAUCHY_ELEMS= 20
CONV_CAUCHY_EPS= 1E-5
HISTORY_OUTPUT= ( ITER, AERO_COEFF )
OUTPUT_FILES= ( RESTART )
MESH_FILENAME= mesh.su2
"""


def _mesh_text(around: int, outwards: int) -> str:
    mapping = js.aerofoil_mesh(naca(end=SHARP_END), (8, 4)).mapping
    x, y = mapping(*np.meshgrid(np.arange(around) / around, np.linspace(0, 1, outwards + 1), indexing="ij"))
    index = np.arange(x.size).reshape(x.shape)
    ahead = np.roll(index, -1, 0)
    cells = np.stack([index[:, :-1], ahead[:, :-1], ahead[:, 1:], index[:, 1:]], -1).reshape(-1, 4)
    lines = ["NDIME= 2", f"NELEM= {len(cells)}", *("9 {} {} {} {}".format(*cell) for cell in cells)]
    lines += [f"NPOIN= {x.size}", *(f"{a:.16g} {b:.16g}" for a, b in zip(np.ravel(x), np.ravel(y), strict=True))]
    lines.append("NMARK= 2")
    for name, row in (("wall", 0), ("far", -1)):
        lines += [f"MARKER_TAG= {name}", f"MARKER_ELEMS= {around}"]
        lines += [f"3 {a} {b}" for a, b in zip(index[:, row], ahead[:, row], strict=True)]
    return "\n".join(lines) + "\n"


def coarsest() -> dict[str, float] | None:
    """The run on the coarsest mesh on which the lift and the drag are within 4 %; or None without SU2."""
    import common  # noqa: F401 (it turns float64 on)

    for around in (64, 96, 128, 192, 256, 384) if shutil.which("SU2_CFD") else ():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "mesh.su2").write_text(_mesh_text(around, around // 2))
            Path(folder, "case.cfg").write_text(SETTINGS)
            started = time.monotonic()
            subprocess.run(["SU2_CFD", "case.cfg"], cwd=folder, check=True, capture_output=True)
            seconds = time.monotonic() - started
            with Path(folder, "history.csv").open() as history:
                *_, row = csv.DictReader(history, skipinitialspace=True)
        last = {name.strip(' "'): float(value) for name, value in row.items()}
        if abs(last["CL"] / 0.352 - 1) < 0.04 and abs(last["CD"] / 0.0226 - 1) < 0.04:
            return {"around": around, "lift": last["CL"], "drag": last["CD"], "seconds": seconds}
    return None
