"""Advection at speed 1 on [0, 1], whose answers are known. Tests that share it share its compiled runs."""

import jax.numpy as jnp

import jaxsiac as js

ADVECTION = 'equation = { kind = "advection", velocity = 1 }\nmesh = { bounds = [[0, 1]], elements = [8] }\n'


def line(elements=8):
    return js.DGSEM(js.Mesh([(0, 1)], [elements]), 3)


def advection(elements=8, **parts):
    return js.Scheme(js.Advection(1.0), line(elements), **parts)


def sine(x):
    return jnp.sin(2 * jnp.pi * x)


def level(value, elements=8):
    return line(elements).interpolate(lambda x: value + 0 * x)


def case_file(path, *lines):
    path.write_text(ADVECTION + "\n".join(lines))
    return path
