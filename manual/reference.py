"""The reference: every public name, with its public members. `tests/test_docs.py` holds their docstrings to it."""

_SPACE = "interpolate project evaluate integrate means from_means coordinates shape"
_FLUID = "from_primitive to_primitive"

# Each page lists names, and a class's members follow its colon.
NAMES = {
    "Solving": [
        "Scheme: fields parameters replace rhs step diagnostics",
        "solve",
        "steady",
        "Solution: ok quantities field probe with_equation equation sides bed fluid viscous flood crs residuals date",
        *["History", "Probes", "Flood: imbalance"],
        "Diagnostics: alpha theta correction_ratio entropy_residual viscosity dissipation rough force",
        *["Status", "SolverError", "cache_compilation"],
    ],
    "Meshes and spaces": [
        "Mesh: dim edges widths volume",
        "aerofoil_mesh",
        "read_grid",
        *(f"{name}: {_SPACE}" for name in ("SubcellDG", "DGSEM", "ModalDG")),
    ],
    "Shock capturing": ["ShockCapturing: is_troubled reconstruct", "Smoothness", "Wave"],
    "Equations": [
        *["Burgers", "Advection", f"Euler: {_FLUID} unpack sound_speed", "NavierStokes", f"ShallowWater: {_FLUID}"],
        *["Bed", "Raster", "still_water"],
    ],
    "Boundary conditions and obstacles": [
        *["Periodic", "Outflow", "Wall", "NoSlip", "Dirichlet", "Where"],
        *["FarField", "PressureOutlet", "TotalInlet", "Discharge", "WaterLevel", "NormalDepth", "TimeSeries"],
        *["Ball", "Box", "Polygon: corners area", "Spline: corners area", "Union", "Difference"],
    ],
    "Riemann solvers and time integrators": [
        *["LaxFriedrichs", "HLLC", "Central", "EntropyConservative"],
        *["SSPRK33", "SSPRK43", "SSPRK22", "RK4", "ForwardEuler", "ButcherTableau"],
    ],
    "Corrections and viscosities": [
        *["PairwiseCorrection", "DissipativeCorrection", "GlobalCorrection", "LocalCorrection", "BlendedCorrection"],
        *["SIAC: coefficients", "LineSIAC: coefficients", "TunableSIAC: fixed", "BlendedFilter", "siac_filter"],
        *["EntropyViscosity", "NeuralViscosity"],
    ],
    "Tuning and batches": [
        *["tune", "TuningResult: converged undetermined", "TuningHistory: best", "ErrorAndOvershoot"],
        "Target: values sample integrate error overshoot wiggle",
        *["finite_volume", "refined", "Reference"],
        *["solve_batch", "grad_batch", "BatchGradients: parameters u0 ok", "shard"],
    ],
    "Checking a gradient": ["check_gradient", "GradientCheck: ok verdict"],
    "Calibration": ["calibrate", "Observations: names is_steady", "Prior", "Calibration: residuals"],
    "Cases and files": [
        *["load_case", "problems"],
        "Case: scheme u0 initial ts constants readings solve reference target tune sweep dataset replace "
        "observations calibrate calibrated gradient with_parameters save to_toml",
        *["save", "load", "export_csv", "export_vtk", "export_geotiff", "export_dataset"],
        *[
            "read_initial",
            "read_reference",
            "read_bed",
            "read_raster",
            "read_series",
            "read_observations",
            "read_outline",
        ],
    ],
    "Your own parts": [
        "Equation: flux entropy fields entropy_flux entropy_variables speed face_speed viscous_flux "
        "entropy_conservative_flux eigenvectors convex positive reflect check normal_flux normal_characteristics "
        "normal_riemann_flux intrinsic_source nonconservative_terms output_quantities",
        "Characteristics",
        "AbstractFlux: __call__ check",
        "AbstractBoundary: outside ghosts surface viscous_flux check is_wall",
        *["Side: normal", "Stress"],
        "AbstractFilter: kernel breaks response",
        "AbstractCorrection: __call__",
        "Stage: level w residual defect transport_rate nodes weights mean integral apply ratio",
        "Term",
        "AbstractViscosity: __call__",
        "Indicators: t u width node_gap speed residual roughness variation jump",
        "AbstractShape: __call__",
        *["check_part", "PartReport: ok", "register"],
    ],
    "Analysis": [
        f"analysis.{name}"
        for name in [
            *["error", "convergence", "Convergence: orders", "compare", "Comparison", "line_cut"],
            *["force", "coefficients", "Coefficients", "surface"],
            *["postprocess", "filter_matrix", "mass_matrix", "conservative", "spectrum", "Spectrum"],
        ]
    ],
    "Exact solutions": [
        f"exact.{name}" for name in ["burgers_sine", "euler_riemann", "euler_star", "dam_break", "becker_shock"]
    ],
    "Plots": [
        f"plot.{name}"
        for name in [
            *["solution", "schlieren", "cross_section", "probes", "flood", "volumes", "hydrographs", "animate"],
            *["history", "convergence", "response", "spectrum", "tuning", "calibration", "landscape"],
            *["surface", "polar", "residuals"],
        ]
    ],
}
# Users never build these, so the arguments of their constructors are internal.
GIVEN = ("Case", "Stage", "Indicators")


def entries(title: str) -> dict[str, list[str]]:
    """The names on a page, each with its members."""
    return {name: members.split() for name, _, members in (line.partition(":") for line in NAMES[title])}


def pages() -> dict[str, str]:
    """Markdown for mkdocstrings, by path."""

    def block(name: str, members: list[str]) -> str:
        options = (
            f"      members: {members or 'false'}\n      merge_init_into_class: {str(name not in GIVEN).lower()}\n"
        )
        return f"::: jaxsiac.{name}\n    options:\n{options}"

    return {
        f"reference/{title.lower().replace(' ', '-')}.md": "\n".join(
            [f"# {title}\n", *(block(*entry) for entry in entries(title).items())]
        )
        for title in NAMES
    }
