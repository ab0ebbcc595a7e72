"""Fused kernels: plain JAX on a mesh, compiled for the device at hand. See docs/kernels.md."""

from .forms import chosen_form, in_form
from .fusion import fused
from .lowering import register_lowering
from .mapping import map_over, select_work
from .runs.primitive import as_one_kernel
from .runs.screening import fits_one_kernel
from .transforms import register_rules

register_rules()
register_lowering()

__all__ = ["as_one_kernel", "chosen_form", "fits_one_kernel", "fused", "in_form", "map_over", "select_work"]
