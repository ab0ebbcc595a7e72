"""Single operations as LLVM's assembly, on numbers or on vectors of them. Every back end writes its arithmetic here."""

import itertools
import struct
from typing import Any

import numpy as np

from .program import BOOL, COMPARISONS, LIBRARY_FUNCTIONS

DType = np.dtype[Any]

BYTE = np.dtype(np.int8)
_BITWISE = ("and", "or", "xor")
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "rint": "roundeven"}


class Instructions:
    """The lines of a function, and the `globals` that they need.

    Values are vectors of `lanes` numbers, or single numbers if that is None.
    """

    # What precedes the C library's name of a function such as `sin`.
    library_prefix = ""

    def __init__(self, lanes: int | None) -> None:
        self.lanes = lanes
        self.lines: list[str] = []
        self.globals: dict[str, None] = {}
        self.counter = itertools.count()
        self._tables: dict[tuple[DType, bytes], str] = {}

    def let(self, instruction: str) -> str:
        """Write an instruction, and give the name of its value."""
        name = f"%v{next(self.counter)}"
        self.lines.append(f"  {name} = {instruction}")
        return name

    def type_of(self, dtype: DType) -> str:
        """LLVM's name of the type of a value."""
        return scalar_type(dtype) if self.lanes is None else f"<{self.lanes} x {scalar_type(dtype)}>"

    def literal(self, number: Any) -> str:
        """A NumPy number as a value."""
        return _text(number) if self.lanes is None else f"splat ({scalar_type(number.dtype)} {_text(number)})"

    def table(self, numbers: np.ndarray, space: str = "") -> str:
        """The name of a constant array, which lies in this address space."""
        key = (numbers.dtype, numbers.tobytes())
        if key not in self._tables:
            self._tables[key] = f"@table{len(self._tables)}"
            kind = scalar_type(numbers.dtype)
            entries = ", ".join(f"{kind} {_text(number)}" for number in numbers)
            array = f"[{len(numbers)} x {kind}] [{entries}]"
            self.globals[f"{self._tables[key]} = private {space} constant {array}, align 64"] = None
        return self._tables[key]

    def in_all_lanes(self, number: str, dtype: DType) -> str:
        """A value from a single number."""
        if self.lanes is None:
            return number
        kind = self.type_of(dtype)
        first = self.let(f"insertelement {kind} poison, {scalar_type(dtype)} {number}, i32 0")
        return self.let(f"shufflevector {kind} {first}, {kind} poison, <{self.lanes} x i32> zeroinitializer")

    def applied(self, operation: str, dtype: DType, *values: str) -> str:
        """One of a program's operations. `dtype` is that of its last argument."""
        kind = self.type_of(dtype)
        is_real = dtype.kind == "f"
        operands = f"{kind} {', '.join(values)}"
        if operation in COMPARISONS:
            return self._compared(operation, dtype, *values)
        if operation in _BITWISE:
            return self.let(f"{operation} {operands}")
        if operation in _INTRINSICS:
            return self.call(f"llvm.{_INTRINSICS[operation]}.{self.suffix(dtype)}", kind, [(kind, values[0])])
        if operation in LIBRARY_FUNCTIONS:
            return self._from_library(operation, dtype, values)
        match operation:
            case "add" | "sub" | "mul":
                return self.let(f"f{operation} contract {operands}" if is_real else f"{operation} {operands}")
            case "div" | "rem" if not is_real:
                return self._divided_integers(operation, dtype, *values)
            case "div":
                return self.let(f"fdiv contract {operands}")
            case "rem":
                return self._from_library("fmod", dtype, values)
            case "shift_left" | "shift_right_arithmetic":
                return self._shifted(operation, dtype, *values)
            case "select":
                return self.selected(dtype, *values)
            case "max" | "min":
                # One instruction gives the second value where either is NaN.
                a, b = values
                chosen = self.selected(dtype, self._compared("gt" if operation == "max" else "lt", dtype, a, b), a, b)
                return self.selected(dtype, self._compared("ne", dtype, a, a), a, chosen) if is_real else chosen
            case "neg":
                return self.let(f"fneg {operands}" if is_real else f"sub {kind} zeroinitializer, {values[0]}")
            case "not":
                return self.let(f"xor {operands}, {self.literal(~dtype.type(0))}")
        raise AssertionError(f"There is no instruction for {operation}.")

    def selected(self, dtype: DType, test: str, a: str, b: str) -> str:
        """`a` where the test holds, and `b` elsewhere."""
        kind = self.type_of(dtype)
        return self.let(f"select {self.type_of(BOOL)} {test}, {kind} {a}, {kind} {b}")

    def converted(self, value: str, old: DType, new: DType) -> str:
        """The value in another dtype. A real number beyond the range of an integer gives its nearest end."""
        if old == new or (old.kind in "iu" and new.kind in "iu" and old.itemsize == new.itemsize):
            return value
        if new == BOOL:
            return self._compared("ne", old, value, "zeroinitializer")
        if old == BOOL:
            return self.selected(new, value, self.literal(new.type(1)), "zeroinitializer")
        if old.kind == "f" and new.kind != "f":
            name = f"llvm.fpto{_sign(new)}i.sat.{self.suffix(new)}.{self.suffix(old)}"
            return self.call(name, self.type_of(new), [(self.type_of(old), value)])
        widens = new.itemsize > old.itemsize
        if old.kind == "f":
            instruction = "fpext" if widens else "fptrunc"
        elif new.kind == "f":
            instruction = f"{_sign(old)}itofp"
        else:
            instruction = ("sext" if old.kind == "i" else "zext") if widens else "trunc"
        return self.let(f"{instruction} {self.type_of(old)} {value} to {self.type_of(new)}")

    def call(self, function: str, result: str, arguments: list[tuple[str, str]]) -> str:
        """The result of a function that is defined elsewhere. Each argument is a type and a value."""
        self.globals[f"declare {result} @{function}({', '.join(kind for kind, _ in arguments)})"] = None
        instruction = f"call {result} @{function}({', '.join(map(' '.join, arguments))})"
        if result != "void":
            return self.let(instruction)
        self.lines.append(f"  {instruction}")
        return ""

    def suffix(self, dtype: DType) -> str:
        """The type of a value, as it stands in the names of LLVM's own functions."""
        scalar = f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
        return scalar if self.lanes is None else f"v{self.lanes}{scalar}"

    def _compared(self, test: str, dtype: DType, a: str, b: str) -> str:
        if dtype.kind == "f":
            instruction = "fcmp une" if test == "ne" else f"fcmp o{test}"
        else:
            instruction = f"icmp {'' if test in ('eq', 'ne') else _sign(dtype)}{test}"
        return self.let(f"{instruction} {self.type_of(dtype)} {a}, {b}")

    def _shifted(self, operation: str, dtype: DType, value: str, distance: str) -> str:
        """As in XLA, a shift by all bits or more leaves 0, or the sign."""
        kind = self.type_of(dtype)
        last_bit = self.literal(dtype.type(8 * dtype.itemsize - 1))
        is_within = self.let(f"icmp ule {kind} {distance}, {last_bit}")
        if operation == "shift_left":
            return self.selected(dtype, is_within, self.let(f"shl {kind} {value}, {distance}"), "zeroinitializer")
        return self.let(f"ashr {kind} {value}, {self.selected(dtype, is_within, distance, last_bit)}")

    def _divided_integers(self, operation: str, dtype: DType, a: str, b: str) -> str:
        """The processor would stop the process at a division by 0 or an overflow, where XLA defines a result."""
        all_ones = self.literal(~dtype.type(0))
        is_by_zero = self._compared("eq", dtype, b, "zeroinitializer")
        traps = is_by_zero
        if dtype.kind == "i":
            is_least = self._compared("eq", dtype, a, self.literal(dtype.type(np.iinfo(dtype).min)))
            overflows = self.applied("and", BOOL, is_least, self._compared("eq", dtype, b, all_ones))
            traps = self.applied("or", BOOL, is_by_zero, overflows)
        divisor = self.selected(dtype, traps, self.literal(dtype.type(1)), b)
        result = self.let(f"{_sign(dtype)}{operation} {self.type_of(dtype)} {a}, {divisor}")
        return self.selected(dtype, is_by_zero, all_ones if operation == "div" else a, result)

    def _from_library(self, name: str, dtype: DType, values: tuple[str, ...]) -> str:
        """A function of the C library, which takes one lane at a time."""
        function = self.library_prefix + name + "f" * (dtype.itemsize == 4)
        kind = self.type_of(dtype)
        scalar = scalar_type(dtype)
        if self.lanes is None:
            return self.call(function, scalar, [(scalar, value) for value in values])
        result = "poison"
        for lane in range(self.lanes):
            entries = [(scalar, self.let(f"extractelement {kind} {value}, i32 {lane}")) for value in values]
            entry = self.call(function, scalar, entries)
            result = self.let(f"insertelement {kind} {result}, {scalar} {entry}, i32 {lane}")
        return result


def scalar_type(dtype: DType) -> str:
    """LLVM's name of a dtype."""
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def in_memory(dtype: DType) -> DType:
    """The dtype of an entry of XLA's arrays, which hold a flag as a byte."""
    return BYTE if dtype == BOOL else dtype


def _sign(dtype: DType) -> str:
    return "s" if dtype.kind == "i" else "u"


def _text(number: Any) -> str:
    # LLVM writes both kinds of real number with the bits of a double.
    return f"0x{struct.pack('>d', number).hex()}" if number.dtype.kind == "f" else str(number.item()).lower()
