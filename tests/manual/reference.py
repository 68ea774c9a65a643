"""Writes docs/reference.md from the docstrings: `python -m tests.manual.reference`.

`PUBLIC` is the statement of what is public. A parameter counts as explained when its function's
docstring names it in backticks or under "Args:". A field may instead have a docstring or a `#:`
comment of its own.
"""

import ast
import dataclasses
import inspect
import itertools
import re
import sys
import textwrap
from functools import cache, cached_property
from importlib import import_module

from tests.manual.pages import ROOT

PAGE = ROOT / "docs" / "reference.md"
PACKAGES = ("pathloom", "sr", "rl", "controller", "topologies")
ALL = None  # whatever the module's __all__ lists
PUBLIC = {
    "pathloom": ALL,
    "pathloom.client": "Client ClientError Unreachable ApiError",
    "pathloom.cluster": "Cluster Outcome TooSlowError WorkerLostError cluster_options",
    "pathloom.comparison": "compare Comparison Entry Row Run",
    "pathloom.dataset": ALL,
    "pathloom.export": ALL,
    "pathloom.failures": "sweep Sweep Failure",
    "pathloom.files": "write_csv",
    "pathloom.formats": "Reading",
    "pathloom.formats.events": "read_events",
    "pathloom.formats.recording": "Recording",
    "pathloom.formats.risks": "read_risks",
    "pathloom.generators": "averaged bimodal cyclic gravity sparsified uniform",
    "pathloom.model.admission": "Admission Served",
    "pathloom.model.detours": "Protection Detour",
    "pathloom.model.ecmp": "Ecmp",
    "pathloom.model.observed": "FlowReport",
    "pathloom.model.outages": "Outage",
    "pathloom.replay": "replay Replay Run BASELINES",
    "pathloom.simulator": ALL,
    "pathloom.spread": "Spread",
    "sr": "Detours LabelPlan MAX_DEPTH MAX_PATHS Stack encode path_binding relay shared_bindings",
    "sr.waypoints.export": "export_plan",
    "sr.waypoints.planning": "plan Plan Step Change",
    "sr.waypoints.scenario": "Scenario read_scenario",
    "rl.envs": ALL,
    "rl.envs.sb3": "RoutingVecEnv",
    "rl.envs.switches": "SwitchEnv",
    "rl.rlsr": "ALGORITHM Learner LinkState NoPathError Observation Prober Qos Request Route"
    " Settings warm_up",
    "rl.gddr.thesis.environment": "RoutingEnv IterativeEnv Traffic",
    "rl.magnneto.config": "Config",
    "rl.magnneto.environment": "Rules WeightBatch WeightEnv",
    "rl.magnneto.training": "MagnnetoTrainer",
    "rl.learning.command": "training_command",
    "rl.learning.harness": "train",
    "rl.learning.trainer": "Trainer",
    "rl.ppo.policy": "Decision Policy",
    "rl.ppo.rollouts": "Rollout collect side_by_side",
    "rl.ppo.settings": "PpoSettings",
    "rl.ppo.update": "Ppo",
    "controller.app": ALL,
    "controller.compiler": "compile_routing CompiledRouting Share",
    "controller.runtime.threads": "Runtime",
    "controller.services.startup": "Services",
    "controller.services.metrics": "Metrics",
    "controller.store": "Store",
    "controller.store.history": "History",
    "topologies": ALL,
    "topologies.traffic.heartbeat": "Beats",
}
HEAD = """# Python reference

These are Pathloom's public names, and later releases keep them working. All else is private.
A module that has moved still imports under its earlier name; `pathloom/moved.py` lists them.
[Python](python.md) shows the common calls by example.

This page is generated from the docstrings by `python -m tests.manual.reference`.
"""


@dataclasses.dataclass
class Item:
    """A public name or a member of one. `fields` are a class's values, each with its own text."""

    name: str
    thing: object
    parameters: list
    text: str
    fields: dict = dataclasses.field(default_factory=dict)
    members: list = dataclasses.field(default_factory=list)

    def unexplained(self):
        names = [p.name for p in self.parameters if not self.fields.get(p.name)]
        return [name for name in names if not re.search(rf"`\**{name}\b|  {name}: ", self.text)]


def is_ours(thing):
    return getattr(thing, "__module__", "").partition(".")[0] in PACKAGES


@cache
def assignments(module, owner=None):
    """What a module or one of its classes assigns, each with the text that stands by it."""
    source = inspect.getsource(sys.modules[module])
    lines, body, found = source.splitlines(), ast.parse(source).body, {}
    if owner:
        body = next(node.body for node in body if getattr(node, "name", "") == owner)
    for node, after in itertools.zip_longest(body, body[1:]):
        if isinstance(node, ast.AnnAssign | ast.Assign):
            target = node.target if isinstance(node, ast.AnnAssign) else node.targets[0]
            above = lines[node.lineno - 2].strip()
            text = above[2:] if above.startswith("#:") else ""
            if isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant):
                text = after.value.value
            found[ast.unparse(target)] = " ".join(text.split())
    return found


def parameters_of(thing):
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p for p in found if p.name not in ("self", "cls") and not p.name.startswith("_")]


def own_text(thing):
    text = inspect.cleandoc(thing.__doc__ or "")
    return "" if text.startswith(f"{getattr(thing, '__name__', '')}(") else text


def class_item(name, cls):
    owners = [owner for owner in cls.__mro__ if is_ours(owner)]
    made = any("__init__" in vars(o) or "__new__" in vars(o) for o in owners)
    # Protocols are never built, and apps only by the framework.
    made = made and not getattr(cls, "_is_protocol", False) and name != "App"
    item = Item(name, cls, parameters_of(cls) if made else [], own_text(cls))
    if (init := vars(cls).get("__init__")) and is_ours(init) and init.__doc__:
        item.text += "\n\n" + inspect.cleandoc(init.__doc__)
    for owner in reversed(owners):
        fields = assignments(owner.__module__, owner.__name__)
        item.fields |= {key: text for key, text in fields.items() if text and key[0] != "_"}
    for field in dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ():
        if "help" in field.metadata:
            item.fields.setdefault(field.name, field.metadata["help"])
    for member in dict.fromkeys(key for owner in owners for key in vars(owner) if key[0] != "_"):
        value = inspect.getattr_static(cls, member)
        if isinstance(value, property | cached_property):
            item.members.append(Item(f"{name}.{member}", value, [], own_text(value)))
        elif inspect.isfunction(getattr(value, "__func__", value)):
            value = getattr(cls, member)
            texts = (own_text(getattr(o, member)) for o in owners if member in vars(o))
            text = next(filter(None, texts), "")
            item.members.append(Item(f"{name}.{member}", value, parameters_of(value), text))
    return item


def item_of(module, name):
    thing = getattr(module, name)
    if inspect.isclass(thing):
        return class_item(name, thing)
    if inspect.isfunction(inspect.unwrap(thing)):
        return Item(name, thing, parameters_of(thing), own_text(thing))
    homes = [key for key in sorted(sys.modules) if f"{key}.".startswith(f"{module.__name__}.")]
    texts = (assignments(sys.modules[home].__name__).get(name) for home in homes)
    return Item(name, None, [], next(filter(None, texts), ""))


@cache
def contents():
    """The items of each public module."""
    found = {}
    for name, listed in PUBLIC.items():
        module = import_module(name)
        found[name] = [item_of(module, n) for n in (listed.split() if listed else module.__all__)]
    return found


def gaps():
    """A line for each public name with no docstring, or with a parameter that it leaves out."""
    for module, items in contents().items():
        for item in (each for top in items for each in (top, *top.members)):
            if missing := item.unexplained() or ([] if item.text else ["docstring"]):
                yield f"{module}.{item.name}: {', '.join(missing)}"


def call(item):
    """The name with its parameters, and those defaults that are plain values."""
    if not callable(item.thing) or (inspect.isclass(item.thing) and not item.parameters):
        return item.name
    words = []
    for p in item.parameters:
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        if p.kind == p.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        is_plain = isinstance(p.default, bool | int | float | str | None) or (
            isinstance(p.default, tuple) and len(repr(p.default)) < 30
        )
        default = "" if p.default is p.empty else f"={p.default!r}" if is_plain else "=..."
        words.append(stars + p.name + default)
    return f"{item.name}({', '.join(words)})"


def markdown(text):
    """A docstring as Markdown: one kind of backtick, and examples as code."""
    head, _, listed = text.partition("Args:\n")
    text = head + re.sub(r"(?m)^(\w+): ", r"- `\1`: ", textwrap.dedent(listed))
    blocks = text.strip().replace("``", "`").replace("::\n", ":\n").split("\n\n")
    return "\n\n".join(
        f"```python\n{textwrap.dedent(block)}\n```" if block.startswith((">>>", "    ")) else block
        for block in blocks
    )


def render():
    """The whole page."""
    parts = [HEAD.strip()]
    for module, items in contents().items():
        parts += [f"## `{module}`", markdown(inspect.getdoc(import_module(module)).split("\n")[0])]
        for item in items:
            parts.append(f"### `{item.name}`")
            parts += [f"`{call(item)}`"] * (call(item) != item.name) + [markdown(item.text)]
            if rows := [f"| `{k}` | {markdown(v)} |" for k, v in item.fields.items()]:
                parts.append("\n".join(["| Field | Meaning |", "| --- | --- |", *rows]))
            parts += [f"**`{call(member)}`**\n{markdown(member.text)}" for member in item.members]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), "utf-8")
    print(*gaps(), sep="\n")
