"""Explicit Runge–Kutta steps, with relaxation and a positivity limiter."""
