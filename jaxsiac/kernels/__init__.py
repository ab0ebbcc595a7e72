"""Fused kernels: a plain JAX function of one face or element, run over a mesh. See docs/kernels.md."""

from .mapping import in_form, map_over
from .views import View, join, view

__all__ = ["View", "in_form", "join", "map_over", "view"]
