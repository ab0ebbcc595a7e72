"""`as_one_kernel`: a function with loops as one operation of JAX, in which each member of a batch loops by itself."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ...support.annotations import Traceable
from ...support.sharding import varying_like
from .. import machine
from ..forms import BackEnd, back_end_for, chosen_form
from ..gpu import LAUNCHERS
from ..kernel import Form, over_axes
from ..program import Unsupported
from ..spreading import device_mesh, in_shares, is_on_one_device
from ..tiling import plan_tasks
from ..transforms import result_types, with_batch_first
from ..views import Shape
from .loops import unroll_run
from .phases import Schedule
from .screening import say_not_one_kernel
from .vectors import vector_code
from .warps import warp_code

_run_p = core.Primitive("run")
_run_p.multiple_results = True


def as_one_kernel(elements: int) -> Callable[[Traceable], Traceable]:
    """A decorator that makes a single kernel of plain JAX, in the form that is now in force.

    The function goes from pytrees to pytrees, closes over no tracer, and is never transposed. Under `vmap` its members
    loop apart in a kernel, and together in XLA's own code.

    Args:
        elements: the length of the line of elements, which is an axis of most of the function's arrays.
    """
    form = chosen_form()

    def one_kernel(function: Traceable, *arguments: PyTree) -> PyTree:
        arguments = varying_like(arguments, arguments)
        closed, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _run_p.bind(*jax.tree.leaves(arguments), run=_Run(_Member(closed, elements), form))
        return jax.tree.unflatten(jax.tree.structure(result), results)

    return lambda function: lambda *arguments: one_kernel(function, *arguments)


class _Member:
    """The work of one member, and what has been made of it."""

    def __init__(self, closed: Any, elements: int) -> None:
        self.closed = closed
        self.elements = elements
        self.code = functools.cache(self._code)

    def __call__(self, *operands: Array) -> list[Array]:
        return core.jaxpr_as_fun(self.closed)(*operands)

    @functools.cached_property
    def schedule(self) -> Schedule:
        return Schedule(unroll_run(self.closed, self.elements))

    def _code(self, is_for_cpu: bool, shared: frozenset[int]) -> Any:
        return (
            vector_code(self.schedule, shared, machine.vector_bytes())
            if is_for_cpu
            else warp_code(self.schedule, shared)
        )


@dataclasses.dataclass(frozen=True)
class _Run:
    """Operands and results start with the axes of the `batch`. All members share an axis of length 1."""

    member: _Member
    form: Form
    batch: Shape = ()

    def __repr__(self) -> str:
        return f"run{[*self.batch, self.member.elements]}"

    @property
    def results(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(self.batch + x.shape, x.dtype) for x in self.member.closed.out_avals]

    def together(self, *operands: Array) -> list[Array]:
        """The results by `jax.vmap`, whose loops go on until the last member has finished."""
        return over_axes(self.member, [(0, size) for size in self.batch], *operands)

    def in_turn(self, *operands: Array) -> list[Array]:
        """The results of one member after the other."""
        if not self.batch:
            return self.member(*operands)
        flat = self._flattened(operands)
        results = lax.map(
            lambda i: self.member(*(x[i if len(x) > 1 else 0] for x in flat)), jnp.arange(math.prod(self.batch))
        )
        return self._unflattened(results)

    def compiled(self, back_end: BackEnd, mesh: Any, *operands: Array) -> list[Array]:
        """The results of the kernel. With a mesh, each of its devices takes some of the members."""
        launch = functools.partial(self._launched, back_end)
        count = math.prod(self.batch)
        flat = self._flattened(operands)
        return self._unflattened(launch(count, *flat) if mesh is None else in_shares(launch, mesh, 0, count, flat))

    def _flattened(self, operands: Sequence[Array]) -> list[Array]:
        """The operands with a single axis of members."""
        flat = []
        for x in operands:
            shape = jnp.shape(x)[len(self.batch) :]
            batch = self.batch if math.prod(jnp.shape(x)[: len(self.batch)]) > 1 else (1,) * len(self.batch)
            flat.append(jnp.broadcast_to(x, batch + shape).reshape(math.prod(batch), *shape))
        return flat

    def _unflattened(self, results: Sequence[Array]) -> list[Array]:
        return [x.reshape(kind.shape) for x, kind in zip(results, self.results, strict=True)]

    def _launched(self, back_end: BackEnd, count: int, *operands: Array) -> list[Array]:
        shared = frozenset(i for i, x in enumerate(operands) if len(x) == 1)
        code = self.member.code(back_end == "cpu", shared)
        given = [operands[x.operand] if x.constants is None else x.constants for x in code.buffers if not x.is_result]
        written = [x for x in code.buffers if x.is_result]
        outputs = dict(zip(self.member.schedule.run.outputs, self.member.closed.out_avals, strict=True))
        types = [
            jax.ShapeDtypeStruct((count, *(outputs[x].shape if x in outputs else [x.size])), x.dtype) for x in written
        ]
        if back_end == "cpu":
            results = jax.ffi.ffi_call(machine.handler_of(code.text), types)(
                plan_tasks(count, code.memory_bytes), *given
            )
        else:
            results = LAUNCHERS[back_end](code.code, count, types, given)
        found = dict(zip(written, results, strict=True))
        # An empty array is never written.
        return [found[x] if x.size else jnp.zeros((count, *kind.shape), kind.dtype) for x, kind in outputs.items()]


def _lower(context: mlir.LoweringRuleContext, *operands: Any, run: _Run) -> Any:
    def by(function: Any, *first: Any) -> Any:
        return mlir.lower_fun(functools.partial(function, *first), multiple_results=True)(context, *operands)

    back_end = back_end_for(context, run.form) if math.prod(run.batch) else None
    mesh = None if is_on_one_device(context) else device_mesh(context)
    if back_end is None or (mesh is None and not is_on_one_device(context)):
        return by(run.together)
    try:
        return by(run.compiled, back_end, mesh)
    except Unsupported as error:
        say_not_one_kernel(str(error))
        # An earlier kernel may have let the members loop apart.
        return by(run.in_turn)


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, run: _Run) -> tuple[list[Array], list[int]]:
    size, moved = with_batch_first(operands, axes)
    results = _run_p.bind(*varying_like(moved, moved), run=dataclasses.replace(run, batch=(size, *run.batch)))
    return results, [0] * len(results)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, run: _Run) -> Any:
    """Only a second derivative gets here."""
    return jax.jvp(run.together, list(primals), list(map(ad.instantiate_zeros, tangents)))


_run_p.def_impl(lambda *operands, run: jax.jit(functools.partial(_run_p.bind, run=run))(*operands))
_run_p.def_abstract_eval(lambda *operands, run: result_types(run.results, operands))
ad.primitive_jvps[_run_p] = _jvp
batching.primitive_batchers[_run_p] = _batch
mlir.register_lowering(_run_p, _lower, cacheable=False)
