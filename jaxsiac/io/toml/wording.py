"""The library's advice, in the words of a case file."""

import re

from ...registry import KINDS


def for_cases(message: str) -> str:
    """`message` with Python's classes and keywords spelt as in TOML."""
    kinds = {kind.cls.__name__: name for name, kind in KINDS.items()}
    names = "|".join(sorted(kinds, key=len, reverse=True))

    def kind(match: re.Match[str]) -> str:
        arguments = re.sub(r"^\w+\(\)$|^\.\.\.$", "", match[2] or "")
        return f'"{kinds[match[1]]}"' + (f" with {arguments}" if "=" in arguments else "")

    message = re.sub(r'columns=\{(".*?"): (".*?")\}', r"columns = { \1 = \2 }", message)
    message = re.sub(r"columns=(\[.*?\])", lambda match: "columns = " + match[1].replace("'", '"'), message)
    # Users' own text stands in single quotes or is a path, and stays as it is.
    pieces = re.split(r"((?<![\w=])'[^'\n]*'|\S*[/\\]\S*|\S+\.\w{2,}\b\S*|--\w+ \S+)", message)
    for i in range(0, len(pieces), 2):
        text = re.sub(rf"(?<![\w\"])({names})\b(?:\(((?:[^()]|\(\))*)\))?", kind, pieces[i])
        text = re.sub(r"\bflux=None\b", "no flux", text)
        text = re.sub(r"\b([a-z]\w*)=(?=[\w\"'\[])", r"\1 = ", text)
        text = re.sub(r"= '(\w+)'", r'= "\1"', text)
        text = re.sub(r"\b(True|False)\b", lambda match: match[1].lower(), text).replace("None", '"none"')
        pieces[i] = text.replace("[(0, 2)]", "[[0, 2]]").replace("a Mesh", "the mesh")
    return "".join(pieces)
