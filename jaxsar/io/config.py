"""Load a TOML file into a checked config."""

import difflib
import operator
import tomllib
import typing
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

import pydantic

from jaxsar.core.errors import InputError
from jaxsar.io.files import PathLike, as_input, text_lines
from jaxsar.io.units import METRES, length_unit

MAX_CONFIG_BYTES = 20_000_000
_MAX_PROBLEMS_SHOWN = 5


class Section(pydantic.BaseModel):
    """A table of a config. It refuses unknown keys and numbers that are not finite."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
    keeps_case: ClassVar[bool] = False
    """Whether all its text is names and paths, which are taken as they are."""

    @pydantic.model_validator(mode="before")
    @classmethod
    def _check_keys(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        tidied = {}
        for key, value in values.items():
            name = key_name(key)
            if name not in cls.model_fields:
                close = difflib.get_close_matches(name, cls.model_fields, n=1)
                remedy = f"did you mean {close[0]!r}?" if close else f"the keys here are {', '.join(cls.model_fields)}"
                raise ValueError(f"unknown key {key!r}; {remedy}")
            if name in tidied:
                raise ValueError(f"the key {name!r} is given twice; keep one")
            annotation = cls.model_fields[name].annotation
            if isinstance(value, bool) and bool not in (annotation, *typing.get_args(annotation)):
                raise ValueError(f"{name} cannot be true or false; give it a value")
            is_name = cls.keeps_case or str in (annotation, *typing.get_args(annotation))
            tidied[name] = value if is_name else _as_choice(value)
        return tidied

    def refuse(self, reason: str, *keys: str) -> None:
        """Any of these keys that is not at its default, since it would have no effect. A dot leads into a table."""
        for key in keys:
            value_of = operator.attrgetter(key)
            if _plain(value_of(self)) != _plain(value_of(type(self).model_construct())):
                raise InputError(f"{key} {reason}; leave it out")


def _plain(value: Any) -> Any:
    return value.model_dump() if isinstance(value, Section) else value


def key_name(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def _as_choice(value: Any) -> Any:
    """Text that is not a name is a choice from a list, in any letter case."""
    if isinstance(value, list) and value and isinstance(value[0], str):
        return [_as_choice(each) for each in value]
    return value.strip().lower() if isinstance(value, str) else value


_Config = TypeVar("_Config", bound=Section)


def load_config(path: PathLike, schema: type[_Config]) -> _Config:
    try:
        return checked(path, tomllib.loads(config_text(path)), schema)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def config_text(path: PathLike) -> str:
    with text_lines(path, MAX_CONFIG_BYTES) as lines:
        return "".join(lines).replace("\N{NO-BREAK SPACE}", " ")


def checked(path: PathLike, values: dict[str, Any], schema: type[_Config]) -> _Config:
    try:
        return schema.model_validate(values, context={"folder": Path(path).parent})
    except pydantic.ValidationError as error:
        raise InputError(
            "\n".join(_describe(path, problem) for problem in error.errors()[:_MAX_PROBLEMS_SHOWN])
        ) from None


def _from_config_folder(name: str, info: pydantic.ValidationInfo) -> str:
    return str(as_input(((info.context or {}).get("folder", Path()) / name).resolve()))


NamedFile = Annotated[str, pydantic.AfterValidator(_from_config_folder)]
"""A file that a config names from its own folder. It holds the whole path."""


def _known_unit(text: str) -> str:
    if not (unit := length_unit(text)):
        raise ValueError(f"it should be one of {', '.join(METRES)}, but is {text[:40]!r}")
    return unit


LengthUnit = Annotated[str, pydantic.AfterValidator(_known_unit)]


def shipped_config(name: str) -> Path:
    """A file of the project's configs folder, which an installation keeps inside the package."""
    package = Path(__file__).parents[1]
    return (package if (package / "configs").is_dir() else package.parent) / "configs" / name


def _describe(path: PathLike, problem: Any) -> str:
    key = ".".join(str(part) for part in problem["loc"] if not str(part).startswith("["))
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] not in ("value_error", "missing"):
        message += f", but is {str(problem['input'])[:40]}"
    return f"{path}{', ' + key if key else ''}: {message}"
