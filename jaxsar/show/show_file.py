"""A show file: the sources, cloths, projectors and outputs, and all that the operator tunes."""

import re
import warnings
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from jaxsar.io.config import LengthUnit, Section
from jaxsar.render.projection.fading import Lighting
from jaxsar.render.projection.framing import Fit, Framing
from jaxsar.render.projection.screen import MAX_DELAY
from jaxsar.streams.plain_osc import MESH
from jaxsar.tracking.tracker import DEFAULT_HORIZON

MAX_TABLES = 16
_AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
_AllRound = BeforeValidator(lambda value: [value] * 4 if isinstance(value, int | float) else value)
_Several = BeforeValidator(lambda value: [str(each) for each in (value if isinstance(value, list) else [value])])
_Margin = Annotated[float, Field(ge=0, le=10)]
_Share = Annotated[float, Field(ge=0, lt=1)]
_Angle = Annotated[float, Field(ge=-45, le=45)]
_Metres = Annotated[float, Field(ge=-10, le=10)]
_Pixel = tuple[float, float]
_Side = Annotated[int, Field(ge=2, le=65)]


class Table(Section):
    keeps_case = True
    tunable: ClassVar[tuple[str, ...]] = ()
    """The keys that can change during a show."""


class SourceTable(Table):
    stream: str | None = None
    take: str | None = None
    unit: LengthUnit | None = None
    cameras: Annotated[tuple[str, ...], _Several] = ()
    calibrations: Annotated[tuple[str, ...], _Several] = ()
    record: str | None = None
    film: str | None = None
    scale: float = Field(1.0, gt=0)
    up: Annotated[Literal["y", "z"] | None, _AnyCase] = None
    interface: str | None = None
    multicast: str | None = None
    natnet_version: Annotated[str, BeforeValidator(str)] | None = None
    frame_rate: float | None = Field(None, gt=0)
    exposure: float | None = Field(None, gt=0)
    depth: bool = False
    mask: bool = False

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        kinds = [kind for kind in _SOURCE_KEYS if getattr(self, kind)]
        if len(kinds) != 1:
            raise ValueError("give one of stream, cameras and take")
        if others := self.model_fields_set - {kinds[0], "record", *_SOURCE_KEYS[kinds[0]]}:
            raise ValueError(f"{min(others)} does not go with {kinds[0]}")
        if len(self.cameras) != len(self.calibrations):
            raise ValueError("calibrations must name one file for each of the cameras")
        if self.depth and (self.film or self.exposure):
            raise ValueError(f"{'film' if self.film else 'exposure'} does not go with depth")
        if self.mask and not self.depth:
            raise ValueError("mask needs depth")
        return self


_SOURCE_KEYS = {
    "stream": ("scale", "up", "interface", "multicast", "natnet_version", "frame_rate"),
    "cameras": ("calibrations", "up", "frame_rate", "exposure", "film", "depth", "mask"),
    "take": ("unit", "frame_rate"),
}


class ClothTable(Table):
    tunable = ("picture", "fit", "crop", "rotate", "margins", "mirror")

    source: str | None = None
    model: str | None = None
    markers: str = "*"
    unlabelled: bool = False
    grid: tuple[int, int] | None = None
    size: tuple[float, float] | None = None
    corners: tuple[_Pixel, _Pixel, _Pixel, _Pixel] | None = None
    print: str | None = None
    outline: tuple[_Pixel, ...] | None = None
    track: bool = True
    rate: float | None = Field(None, gt=0)
    fixed_horizon: bool = False
    save: str | None = None
    picture: str = "checker"
    fit: Annotated[Fit, _AnyCase] = "contain"
    crop: Annotated[tuple[_Share, _Share, _Share, _Share], _AllRound] = (0.0, 0.0, 0.0, 0.0)
    rotate: int = 0
    margins: Annotated[tuple[_Margin, _Margin, _Margin, _Margin], _AllRound] = (0.0, 0.0, 0.0, 0.0)
    mirror: bool = False

    @model_validator(mode="after")
    def _check_framing(self) -> Self:
        if self.rotate % 90:
            raise ValueError(f"rotate must be 0, 90, 180 or 270, but is {self.rotate}")
        if max(self.crop[0] + self.crop[2], self.crop[1] + self.crop[3]) >= 1:
            raise ValueError("crop leaves nothing; its numbers are the shares cut from the top, right, bottom and left")
        if not self.track and (self.save or self.rate or self.fixed_horizon):
            raise ValueError("save, rate and fixed_horizon need a cloth that is tracked; leave out track = false")
        return self

    def framing(self) -> Framing:
        return Framing(self.fit, self.crop, self.rotate % 360)


class ProjectorTable(Table):
    tunable = ("on", "extra_delay", "turn", "move", "zoom", "gamma")

    calibration: str
    monitor: int | None = Field(None, ge=0)
    ndi: str | None = Field(None, min_length=1, max_length=100)
    cloths: Annotated[list[str], _Several] | None = None
    on: bool = True
    extra_delay: float = Field(0.0, ge=-MAX_DELAY, le=MAX_DELAY)
    turn: tuple[_Angle, _Angle, _Angle] = (0.0, 0.0, 0.0)
    move: tuple[_Metres, _Metres, _Metres] = (0.0, 0.0, 0.0)
    zoom: float = Field(1.0, ge=0.5, le=2)
    gamma: float = Field(2.2, ge=1, le=4)


class OscTable(Table):
    address: Annotated[str, BeforeValidator(str)]
    layout: Annotated[Literal["plain", "bundle"], _AnyCase] = "plain"
    cloths: Annotated[list[str], _Several] | None = None
    mesh: tuple[_Side, _Side] = MESH


class ShowFile(Table):
    tunable = ("delay", "compensation", "brightness", "faded", "blackout", "fade_after", "fade_time")

    version: Literal[1] = 1
    delay: float = Field(DEFAULT_HORIZON, ge=0, le=MAX_DELAY)
    compensation: bool = True
    brightness: float = Field(1.0, ge=0, le=1)
    faded: bool = False
    blackout: bool = False
    fade_after: float = Field(Lighting().fade_after, ge=0, le=3600)
    fade_time: float = Field(Lighting().fade_time, ge=0, le=600)
    page: Annotated[str, BeforeValidator(str)] = "127.0.0.1:8080"
    control: Annotated[str, BeforeValidator(str)] = ""
    find_ndi: bool = False
    source: dict[str, SourceTable] = Field(min_length=1, max_length=MAX_TABLES)
    cloth: dict[str, ClothTable] = Field(min_length=1, max_length=MAX_TABLES)
    projector: dict[str, ProjectorTable] = Field({}, max_length=MAX_TABLES)
    osc: Annotated[list[OscTable], BeforeValidator(lambda value: [value] if isinstance(value, dict) else value)] = (
        Field([], max_length=MAX_TABLES)
    )

    @field_validator("source", "cloth", "projector", mode="before")
    @classmethod
    def _check_names(cls, tables: Any, info: Any) -> Any:
        if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
            raise ValueError(f"each needs a table with a name of its own, such as [{info.field_name}.main]")
        for name in tables:
            # Names become parts of OSC addresses and of files' names.
            if not re.fullmatch(r"[A-Za-z0-9_-]{1,32}", name):
                raise ValueError(f"the name {name!r} must be up to 32 plain letters, digits, - and _")
        return tables

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        for name, cloth in self.cloth.items():
            if (source := self.source_of(name)) not in self.source:
                raise ValueError(f"cloth.{name} needs a source, which is one of {', '.join(self.source)}")
            if self.source[source].cameras and len(self.cloths_of(source)) > 1:
                raise ValueError(f"the cameras of source.{source} can follow one cloth only")
            if (cloth.grid or cloth.size or cloth.corners or cloth.print) and not self.source[source].cameras:
                raise ValueError(f"cloth.{name}: grid, size and corners are for a source with cameras, as is print")
            if cloth.outline and not self.source[source].depth:
                raise ValueError(f"cloth.{name}: outline is for a source with depth")
            if (undotted := sum(map(bool, (cloth.corners, cloth.print, self.source[source].depth)))) > 1:
                raise ValueError(f"cloth.{name}: give only one of corners, print and its source's depth")
            if self.source[source].cameras and not (cloth.model or (cloth.size and (cloth.grid or undotted))):
                raise ValueError(f"cloth.{name} is filmed, so it needs a model, or a size with grid, print or depth")
            if len(self.cloths_of(source)) > 1 and cloth.model is None and cloth.markers == "*":
                raise ValueError(f'cloth.{name} shares its source, so it needs a model, or markers such as "{name}:*"')
        for table in (*self.projector.values(), *self.osc):
            if unknown := set(table.cloths or ()) - set(self.cloth):
                raise ValueError(f"there is no cloth {min(unknown)!r}; the cloths are {', '.join(self.cloth)}")
        idle = [
            f"cloth.{name}.unlabelled"
            for name, each in self.cloth.items()
            if each.unlabelled and self.source[self.source_of(name)].cameras
        ]
        idle += ["the mesh of a bundle" for table in self.osc if table.layout == "bundle" and table.mesh != MESH]
        for key in idle:
            # A stored show has to open, so this is no refusal.
            warnings.warn(f"{key} has no effect; leave it out.", stacklevel=2)
        if any(table.layout == "bundle" and len(self.shown_by(table)) != 1 for table in self.osc):
            raise ValueError("the bundle layout of OSC carries one cloth; name it in cloths")
        for key in "monitor", "ndi":
            values = [value for table in self.projector.values() if (value := getattr(table, key)) is not None]
            if len(set(values)) < len(values):
                raise ValueError(f"two projectors have one {key}; give each its own")
        return self

    def source_of(self, cloth: str) -> str:
        return self.cloth[cloth].source or (next(iter(self.source)) if len(self.source) == 1 else "")

    def cloths_of(self, source: str) -> list[str]:
        return [name for name in self.cloth if self.source_of(name) == source]

    def shown_by(self, table: ProjectorTable | OscTable) -> list[str]:
        return [name for name in self.cloth if table.cloths is None or name in table.cloths]

    def lighting(self) -> Lighting:
        return Lighting(self.brightness * (not self.faded), self.blackout, self.fade_after, self.fade_time)
