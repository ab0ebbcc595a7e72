"""Fused kernels: plain JAX on a mesh, compiled for the device at hand. See docs/kernels.md."""

from .forms import in_form, register_forms
from .fusion import fused
from .mapping import map_over, select_work
from .small_loops import as_one_kernel, without_repeats
from .transforms import register_rules

register_rules()
register_forms()

__all__ = ["as_one_kernel", "fused", "in_form", "map_over", "select_work", "without_repeats"]
