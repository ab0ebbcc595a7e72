"""Write docs/case-keys.md, the case-file reference: `python -m manual.keys`.

The keys and the kinds come from the schema and the registry, and the defaults from the code that takes each key. Their
meanings, units and examples are in jaxsiac/io/toml/keys.toml. A key that lacks one is an error.
"""

import dataclasses
import inspect
import json
import tomllib
import typing
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal

import jaxsiac as js
from jaxsiac.analysis.references.fine import finite_volume, refined
from jaxsiac.cases import base, sweep
from jaxsiac.cases.riemann import riemann_reference
from jaxsiac.io.toml import build, meshes, schema, sections
from jaxsiac.io.toml.validation import Section
from jaxsiac.registry import KINDS, WITHOUT_CLASS, name_of, names_for
from jaxsiac.solver.inputs import DEFAULT_MAX_STEPS
from jaxsiac.tuning.tune import DEFAULT_LEARNING_RATE

PAGE = Path(__file__).parents[1] / "docs" / "case-keys.md"
TEXTS = tomllib.loads(Path(schema.__file__).with_name("keys.toml").read_text("utf-8"))
REQUIRED = inspect.Parameter.empty

OPENING = """\
<!-- Made by `python -m manual.keys` from the schema and jaxsiac/io/toml/keys.toml. Edit those, not this page. -->

# Case-file reference

This page lists every key of a case file, with its meaning, unit and default, and an example. For an introduction and
the syntax of formulas, see [case files](cases.md).

- Keys and kinds may be written in any letter case.
- Almost any number may be written as a formula without variables, such as `"1/pi"`.
- Units are given in SI, but any consistent set of units serves. A dash marks a value without a unit.
- Where the unit says "or as", a number may be written with its unit in quotes, and is converted to SI.
- Paths of data files are relative to the case file.
- `--set section.key=value` changes a key for one command, as in `--set space.degree=4`."""


@dataclasses.dataclass
class Key:
    """What the code says of a key."""

    # None if the code decides it later, from other keys.
    default: Any
    # The words that it takes, if it is one of several.
    choices: tuple[str, ...] = ()


@dataclasses.dataclass
class Topic:
    """A heading of the page, with the keys under it."""

    name: str
    title: str
    keys: dict[str, Key]
    # The schema's class for these keys, if it has one.
    model: type[Section] | None = None
    # The topics with a lower heading.
    inner: list["Topic"] = dataclasses.field(default_factory=list)

    @property
    def text(self) -> dict[str, Any]:
        """Its table in keys.toml."""
        return TEXTS[self.name]

    def described(self, key: str) -> dict[str, str]:
        """The meaning, unit and default of a key, as keys.toml has them."""
        known = TEXTS.get(self.text.get("like"), {}).get("keys", {}) | self.text.get("keys", {})
        if key not in known:
            raise ValueError(f"The key {key!r} has no meaning. Add it to [{self.name}] in keys.toml.")
        return known[key]

    @property
    def examples(self) -> list[str]:
        """Pieces of case files."""
        examples = [example.strip() for example in self.text.get("examples", [])]
        if self.name == "shock_capturing/weno-thinc":
            lines = [f"{name} = {_toml(key.default)}" for name, key in self.keys.items()]
            return ["\n".join([*examples, *lines])]
        if self.name == "viscosity/neural":
            scheme = js.load_case("burgers", {"viscosity": {"kind": "neural", "hidden": 1}}).scheme
            weights = {name: value for name, value in scheme.parameters.items() if name.startswith("viscosity.")}
            lines = [
                f"{name.partition('.')[2]} = {_toml((0 * value + 0.1).tolist())}" for name, value in weights.items()
            ]
            examples.append("\n".join(["[viscosity]", 'kind = "neural"', "", "[viscosity.weights]", *lines]))
        return examples


def values() -> dict[str, Any]:
    """The defaults that are no argument's, by the names that keys.toml has for them."""
    return {
        "aerofoil_elements": meshes.AEROFOIL_ELEMENTS,
        "cfl": js.DGSEM.default_cfl,
        "subcell_cfl": js.SubcellDG.default_cfl,
        "max_steps": DEFAULT_MAX_STEPS,
        "fallback_factor": base.FALLBACK_FACTOR,
        "learning_rate": DEFAULT_LEARNING_RATE,
        "samples": sweep.DEFAULT_SAMPLES,
        "count": sweep.DEFAULT_COUNT,
    }


def topics() -> list[Topic]:
    """The sections of the page, in order."""
    mesh = _section("mesh", schema.MeshSection, js.Mesh, js.aerofoil_mesh, js.read_grid)
    mesh.inner = [_section("points", schema.PointsSection)]
    boundary = _section("boundary", schema.BoundarySection)
    boundary.inner = _kinds("side")
    tune = _section("tune", schema.TuneSection, js.tune, js.ErrorAndOvershoot)
    tune.keys = _with_table(tune.keys, "data", _section("data", schema.FileSection).keys)
    calibrate = _section("calibrate", schema.CalibrateSection, js.calibrate)
    calibrate.inner = [
        _section("observations", schema.ObservationsSection, js.read_observations),
        _section("prior", schema.PriorSection, js.Prior),
    ]
    sweeps = _with_kinds(_section("sweep", schema.SweepSection))
    sweeps.inner.append(_section("ranges", schema.RangeSection))
    reference = _section("reference", schema.ReferenceSection, finite_volume, refined, riemann_reference)
    tables = [
        _section("bed", sections.BedSection, js.read_bed),
        *_shared_out(
            _section("", sections.TableSection, js.read_series, js.read_raster), series="series", raster="raster"
        ),
    ]
    return [
        dataclasses.replace(_section("top", schema.CaseSpec), title="Top level"),
        _part("equation"),
        mesh,
        _part("space", "flux", "shock_capturing"),
        boundary,
        _section("initial", schema.DataSection),
        _section("time", schema.TimeSection, js.solve),
        _section("steady", schema.SteadySection, js.steady),
        _section("forces", schema.ForcesSection, js.analysis.coefficients),
        _section("flood", schema.FloodSection, js.solve),
        _with_kinds(reference),
        tune,
        calibrate,
        sweeps,
        _section("dataset", schema.DatasetSection),
        _part("obstacle"),
        _part("correction", "filter"),
        _part("viscosity"),
        _part("stepper"),
        Topic("constants", "constants", {}),
        Topic("source", "source", {}),
        Topic("tables", "Tables from files", {}, inner=tables),
    ]


def page() -> str:
    """The whole reference as Markdown."""
    blocks = [OPENING]
    for section in topics():
        blocks += _blocks(section, "##")
        for topic in section.inner:
            blocks += _blocks(topic, "###")
    return "\n\n".join(blocks) + "\n"


def _defaults(*functions: Callable[..., Any]) -> dict[str, Any]:
    return {name: p.default for f in functions for name, p in inspect.signature(f).parameters.items()}


def _section(name: str, model: type[Section], *takers: Callable[..., Any]) -> Topic:
    """The topic of a class of the schema. A key that is None there has the default of the function that takes it."""
    later = {key: default for key, default in _defaults(*takers).items() if default is not REQUIRED}
    keys = {}
    for key, field in model.model_fields.items():
        default = REQUIRED if field.is_required() else field.default
        keys[key] = Key(later.get(key) if default is None else default, _choices(field.annotation))
    return Topic(name, name, keys, model)


def _choices(annotation: Any) -> tuple[str, ...]:
    if typing.get_origin(annotation) is Literal:
        return typing.get_args(annotation)
    return tuple(word for member in typing.get_args(annotation) for word in _choices(member))


def _with_table(keys: dict[str, Key], name: str, inner: dict[str, Key]) -> dict[str, Key]:
    """The keys, with those of a small table right after that table."""
    entries = list(keys.items())
    place = list(keys).index(name) + 1
    entries[place:place] = [(f"{name}.{key}", value) for key, value in inner.items()]
    return dict(entries)


def _shared_out(whole: Topic, **titles: str) -> list[Topic]:
    """Topics that share one class of the schema. Each gets the keys that keys.toml describes for it."""
    parts = []
    for name, title in titles.items():
        described = TEXTS[name].get("keys", {}) | TEXTS.get(TEXTS[name].get("like"), {}).get("keys", {})
        parts.append(Topic(name, title, {key: whole.keys[key] for key in described if key in whole.keys}, whole.model))
    if missing := set(whole.keys).difference(*(part.keys for part in parts)):
        raise ValueError(f"The keys {sorted(missing)} have no meaning. Add each to one of {list(titles)} in keys.toml.")
    return parts


def _with_kinds(section: Topic) -> Topic:
    """A section whose kinds are words of the schema, and not classes in the registry."""
    kinds = {f"{section.name}/{kind}": kind for kind in section.keys["kind"].choices}
    section.keys["kind"].choices = ()
    shared, *inner = _shared_out(section, **{section.name: section.title}, **kinds)
    return dataclasses.replace(shared, inner=inner)


def _part(role: str, *within: str) -> Topic:
    """The section for a part of a scheme, and for the parts with the roles `within` it."""
    inner = _kinds(role) + [topic for other in within for topic in _kinds(other, f"{other}: ")]
    return Topic(role, role, {"kind": Key(names_for(role)[0])}, inner=inner)


def _kinds(role: str, prefix: str = "") -> list[Topic]:
    found = {}
    for name, kind in KINDS.items():
        # The program that runs this may have registered kinds of its own.
        if kind.role == role and kind.cls.__module__.startswith("jaxsiac."):
            defaults = _defaults(kind.cls.__init__) | {"degree": build.DEFAULT_DEGREE}
            found[name] = {
                key: Key(defaults.get(key), sort if isinstance(sort, tuple) else ()) for key, sort in kind.keys.items()
            }
    for name in WITHOUT_CLASS.get(role, ()):
        found[name] = {key: Key(None) for key in sections.OTHER_KEYS.get(role, {})}
    return [Topic(f"{role}/{name}", prefix + name, keys) for name, keys in found.items()]


def _blocks(topic: Topic, level: str) -> Iterator[str]:
    yield f"{level} {topic.title}"
    yield topic.text["about"]
    rows = [_row(_names(name), text, text["default"]) for name, text in topic.text.get("names", {}).items()]
    headings = {section.name for section in topics()} if topic.name == "top" else set()
    # The top level has many keys, so its own come first, and its sections in the order of keys.toml.
    for name in sorted(topic.keys, key=[*topic.text["keys"], *topic.keys].index) if headings else topic.keys:
        text = topic.described(name)
        if unexplained := [word for word in topic.keys[name].choices if f"`{word}`" not in text["meaning"]]:
            raise ValueError(f"The meaning of {name!r} in [{topic.name}] of keys.toml does not explain {unexplained}.")
        label = f"[`{name}`](#{name})" if name in headings else f"`{name}`"
        rows.append(_row(label, text, _default(topic, name)))
    if rows:
        yield "\n".join(["| Key | Meaning | Unit | Default |", "| --- | --- | --- | --- |", *rows])
    for example in topic.examples:
        yield f"```toml\n{example}\n```"


def _names(text: str) -> str:
    """Keys in code, and a phrase such as "any name" in italics."""
    return ", ".join(f"*{name}*" if " " in name else f"`{name}`" for name in text.split(", "))


def _row(label: str, text: dict[str, str], default: str) -> str:
    cells = [label, text["meaning"], text.get("unit", "–"), default]
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def _default(topic: Topic, name: str) -> str:
    default = topic.keys[name].default
    words = topic.described(name).get("default")
    if words is None and default is None:
        raise ValueError(f"The code does not tell the default of {name!r}. Say it in [{topic.name}] of keys.toml.")
    if words is None:
        return "required" if default is REQUIRED else f"`{_toml(default)}`"
    own = [f"`{_toml(default)}`"] if "{}" in words else []
    return words.format(*own, **{key: f"`{_toml(value)}`" for key, value in values().items()})


def _toml(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(name_of(value) or value)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8", newline="\n")
    print(f"Wrote {PAGE}.")
