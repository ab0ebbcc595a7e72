"""The figures in docs/benchmarks.md, so that a test's tolerance is what the manual claims."""

import re
from decimal import Decimal

from helpers import ROOT

_FIGURE = re.compile(r"(?<![\w.])(\d+(?:\.\d+)?(?:e-?\d+)?)( %)?")


def claims(words):
    """The sizes of the figures that follow these words on their line, each as large as rounds to what is printed."""
    lines = (ROOT / "docs" / "benchmarks.md").read_text("utf-8").splitlines()
    (line,) = (line for line in lines if words in line)
    return [_largest(figure) / (100 if percent else 1) for figure, percent in _FIGURE.findall(line.split(words)[1])]


def _largest(figure):
    return float(figure) + 0.5 * 10.0 ** Decimal(figure).as_tuple().exponent
