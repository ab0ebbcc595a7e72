"""Constants that are made from other constants."""

import re
from collections.abc import Mapping

from .formula import MAX_LENGTH, Formula

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")


class Constants(dict[str, float]):
    """The plain constants by name. The others are written out in each formula, so they follow when one is tuned."""

    def __init__(self, given: Mapping[str, float | str]) -> None:
        super().__init__({name: value for name, value in given.items() if not isinstance(value, str)})
        self.names = list(given)
        self._texts = {name: value for name, value in given.items() if isinstance(value, str)}
        for name, text in self._texts.items():
            Formula(text, tuple(self.names))
            if not abs(self.value(name)) < float("inf"):
                raise ValueError(f"The constant {name} is {self.value(name)}. Correct its formula.")

    def value(self, name: str) -> float:
        """Of any constant."""
        return float(self.formula(name)(self))

    def formula(self, text: str, *variables: str) -> Formula:
        """A formula in these variables and the constants."""
        return Formula(self._written_out(text, ()), (*variables, *self))

    def _written_out(self, text: str, within: tuple[str, ...]) -> str:
        def definition(match: re.Match[str]) -> str:
            # A constant E is not the number e.
            name = match[0] if match[0] in self._texts or match[0] == "e" else match[0].lower()
            if name not in self._texts:
                return match[0]
            if name in within:
                raise ValueError(
                    f"The constants {' → '.join([*within, name])} are made from each other. Give one a number."
                )
            if len(within) > 50 or len(inner := self._written_out(self._texts[name], (*within, name))) > MAX_LENGTH:
                raise ValueError(f"The constant {name} is too long when it is written out. Give it a number.")
            return f"({inner})"

        return _NAME.sub(definition, text)
