"""The flags that say what is projected, and by what."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxsar.cli.flags import numbers, refuse_given
from jaxsar.core.errors import InputError, naming

if TYPE_CHECKING:
    from jaxsar import Camera, ClothTracker, Framing, Surface

MARGINS_FORM = "metres, such as 0.05 or 0,0.05,0.1,0.05"
Model = Annotated[Path, Option("--model", metavar="MODEL", help="A model file from jaxsar fit.")]
Projector = Annotated[
    Path | None,
    Option(
        metavar="FILE.toml",
        help="The projector's calibration, from jaxsar calibrate projector or typed from its data sheet.",
    ),
]
TextureName = Annotated[
    str | None,
    Option(
        "--texture",
        metavar="FILE|NAME",
        help="What to project: an image, a video, ndi://NAME in a live show, or the pattern checker, grid or white. "
        "It is checker unless given.",
    ),
]
Margins = Annotated[
    str | None,
    Option(
        metavar="METRES",
        help="How far the cloth reaches beyond its outer markers, as one number or as TOP,RIGHT,BOTTOM,LEFT.",
    ),
]
Fit = Annotated[
    str | None,
    Option(
        metavar="contain|cover|stretch",
        help="Whether the picture shows whole (contain), fills the cloth (cover), or is distorted to do both "
        "(stretch, the default).",
    ),
]
Mirror = Annotated[
    bool, Option("--mirror", help="Flip the picture from left to right, for an audience behind the cloth.")
]
Delay = Annotated[
    float | None,
    Option(
        metavar="SECONDS",
        help="The time from sending a picture until its light lands on the cloth. Unless given, it is the model's "
        "horizon, which is how far ahead the model forecasts.",
    ),
]
Unlabelled = Annotated[
    bool,
    Option(
        "--unlabelled",
        help="Ignore the names and the order of the points, and tell the markers apart by their positions.",
    ),
]


def surface_of(tracker: "ClothTracker", margins: str | None) -> "Surface":
    from jaxsar import Surface

    if tracker.cloth.garment is not None:
        refuse_given("is not for a garment, which has its own edges", margins=margins)
    return Surface.of(tracker.cloth, numbers("--margins", margins or "0", MARGINS_FORM))


def framing_of(fit: str | None, texture: str | None, surface: "Surface") -> "Framing":
    from jaxsar import Framing
    from jaxsar.render.projection.framing import FITS
    from jaxsar.render.projection.textures import warn_if_stretched

    if (chosen := (fit or "stretch").lower()) not in FITS:
        raise InputError(f"--fit takes {', '.join(FITS)}, not {fit!r}")
    if surface._is_garment:
        refuse_given("is not for a garment, whose UVs place the picture", fit=fit)
    if fit is None:
        warn_if_stretched(texture or "checker", surface, Framing())
    return Framing(chosen)


def aimed_projector(path: Path, tracker: "ClothTracker", surface: "Surface", mirror: bool) -> tuple["Camera", bool]:
    """The projector, if it can light the cloth, and whether to flip the texture."""

    from jaxsar import load_projector
    from jaxsar.render.projection.view import check_in_view, sees_the_back

    projector, rest = load_projector(path), surface(tracker.cloth.rest_in_world)
    with naming(path):
        check_in_view(projector, rest)
    return projector, sees_the_back(projector, rest) != mirror
