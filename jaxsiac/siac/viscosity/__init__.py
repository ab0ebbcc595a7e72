"""Artificial viscosities. Each gives one ν an element, which the correction turns into dissipation."""
