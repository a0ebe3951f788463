"""Describe what a user's program can rely on, which is what the manual shows. At a release, record it:

python tests/interface.py > tests/released/interface-VERSION.json
"""

import dataclasses
import enum
import inspect
import json
import re
from pathlib import Path, PurePath

import typer.main

import jaxsar
from jaxsar.cli.main import app
from jaxsar.compilation import compiler_options

ROOT = Path(__file__).parents[1]
# These are built by the package alone.
NOT_BUILT = {"Surface", "Learner", "TrackerState", "Report", "Identification", "FabricFit", "Fit"}


def parameters(function):
    """As `name`, `*name` if it is by keyword alone, and `name=default`. A default that is an object shows as `...`."""
    marks = {"KEYWORD_ONLY": "*", "VAR_POSITIONAL": "*...", "VAR_KEYWORD": "**..."}
    found = []
    for name, each in inspect.signature(function).parameters.items():
        plain = isinstance(each.default, bool | int | float | str | None)
        default = "" if each.default is each.empty else f"={each.default!r}" if plain else "=..."
        found.append(marks.get(each.kind.name, "") + name + default)
    return found


def members(name, kind):
    if issubclass(kind, enum.Enum):
        return {f"{name}.{member.name}={member.value}": [] for member in kind}
    found = {name: [] if issubclass(kind, Exception) or name in NOT_BUILT else parameters(kind)}
    if dataclasses.is_dataclass(kind):
        found |= {f"{name}.{field.name}": [] for field in dataclasses.fields(kind) if field.name[0] != "_"}
    own = {member for base in kind.__mro__ if base.__module__.startswith("jaxsar.") for member in vars(base)}
    for member in own:
        if member[0] != "_":
            value = getattr(kind, member, None)
            found[f"{name}.{member}"] = parameters(value) if callable(value) else []
    return found


def words_of_the_manual():
    pages = [page for page in ROOT.glob("docs/*.md") if page.stem not in ("architecture", "reasons", "contributing")]
    text = "".join(page.read_text("utf-8") for page in [ROOT / "README.md", *pages])
    code = re.findall(r"```.*?```|`[^`\n]+`", text, re.DOTALL)
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        code += [line for cell in json.loads(notebook.read_text("utf-8"))["cells"] for line in cell["source"]]
    return set(re.findall(r"\w+", " ".join(code)))


def python_interface():
    found = {"compilation.compiler_options": parameters(compiler_options)}
    for name in jaxsar.__all__:
        value = getattr(jaxsar, name)
        found |= members(name, value) if inspect.isclass(value) else {name: parameters(value)}
    return found


def commands(command=None, name="jaxsar"):
    """In the form of `parameters`: arguments by their place, and flags as keywords."""
    command = command or typer.main.get_command(app)
    found = {name: []}
    for each in command.params:
        # A path's own repr differs between systems, and a package that the tests import changes it.
        usual = each.default[0] if each.nargs != 1 and each.default else each.default
        value = f"PosixPath({usual.as_posix()!r})" if isinstance(usual, PurePath) else repr(usual)
        default = "" if each.required else f"={value}"
        if each.param_type_name == "argument":
            found[name].append(f"argument{'s' * (each.nargs != 1)}{default}")
        else:
            found[name] += [f"*{flag}{default}" for flag in each.opts + each.secondary_opts]
    for part, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, f"{name} {part}")
    return found


def breaks(released, current):
    """The ways in which a call that was right for the `released` parameters could now fail or mean something else."""
    now = {each.partition("=")[0].lstrip("*"): each for each in current}
    problems = []
    for place, old in enumerate(released):
        name, has_default, _ = old.partition("=")
        by_place = not name.startswith("*")
        new = "".join(current[place : place + 1]) if by_place else now.get(name.lstrip("*"), "")
        # Where one argument was taken, several may be.
        new = old if name == "argument" and new == old.replace("argument", "arguments", 1) else new
        if (new if has_default else new.partition("=")[0]).lstrip("*") != old.lstrip("*") or (
            by_place and new.startswith("*")
        ):
            problems.append(f"{old} became {new or 'nothing'}")
    known = {each.partition("=")[0].lstrip("*") for each in released}
    return problems + [
        f"{new} is new and required"
        for name, new in now.items()
        if name not in known | {"arguments" * ("argument" in known)} and not re.search(r"=|\.\.\.", new)
    ]


def interface():
    return dict(sorted((python_interface() | commands()).items()))


if __name__ == "__main__":
    words = {"", *words_of_the_manual()}
    shown = {
        key: value for key, value in interface().items() if key.partition("=")[0].partition(".")[2] in {"", *words}
    }
    print("{\n" + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in shown.items()) + "\n}")
