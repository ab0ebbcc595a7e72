"""Typesetting formulas as MathML, which a browser draws without a script or a network."""

import re

from latex2mathml.converter import convert

# The pages write formulas as GitHub does. Code is matched too, so that a dollar sign in it is passed over.
_PIECE = re.compile(
    r"^```math\n(?P<displayed>.*?)^```|^```.*?^```|`[^`\n]+`|\$(?P<inline>[^$\s][^$\n]*)\$",
    re.MULTILINE | re.DOTALL,
)


def typeset(markdown: str) -> str:
    """The page with its LaTeX replaced by MathML.

    Raises:
        ValueError: for a command that the converter does not know, which it would print as it stands.
    """
    return _PIECE.sub(_typeset_piece, markdown)


def _typeset_piece(piece: re.Match[str]) -> str:
    latex = piece["displayed"] or piece["inline"]
    if latex is None:
        return piece[0]
    mathml = convert(latex.strip(), display="block" if piece["displayed"] else "inline")
    if "\\" in mathml:
        raise ValueError(f"The formula {latex!r} has a command that latex2mathml does not know.")
    # Without the span, Markdown would take a formula at the start of a line for a paragraph of its own.
    return f'<div class="formula">{mathml}</div>' if piece["displayed"] else f"<span>{mathml}</span>"
