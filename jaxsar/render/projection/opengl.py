"""Draw a textured sheet from a projector's view, with OpenGL 3.3."""

import sys
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jaxsar.cloth.surface import Surface
from jaxsar.cloth.topology import Topology, Vertices, sheet_uv
from jaxsar.core.errors import InputError
from jaxsar.core.extras import needing
from jaxsar.core.numerics import require_positive
from jaxsar.core.outlines import insets
from jaxsar.io.images import Rgb, require_rgb
from jaxsar.optics.camera import Camera
from jaxsar.optics.performers import Performers
from jaxsar.render.projection.blending import Drawn, light_share
from jaxsar.render.projection.framing import Framing
from jaxsar.render.projection.view import View

with needing("show"):
    import moderngl

DRIVER_REMEDY = (
    "install your graphics driver or, for software rendering on Debian and Ubuntu, libegl1, libgl1 and libgl1-mesa-dri"
)
_VERTEX_SHADER = """
#version 330
in vec4 position;
in vec3 place;
in float share;
out vec2 uv;
out float inset;
out float light;
void main() { gl_Position = position; uv = place.xy; inset = place.z; light = share; }
"""
# Light adds up in linear units, and a projector raises its input to the power of gamma.
_FRAGMENT_SHADER = """
#version 330
uniform sampler2D picture;
uniform vec4 window;
uniform float gamma;
uniform bool has_inside;
in vec2 uv;
in float inset;
in float light;
out vec4 colour;
void main() {
    if (inset < 0) discard;
    vec2 inside = step(window.xy - 1e-5, uv) * step(uv, window.zw + 1e-5);
    colour = vec4(texture(picture, uv).rgb * inside.x * inside.y * pow(max(light, 1e-12), 1 / gamma), 1);
    if (has_inside && !gl_FrontFacing) colour.rgb = vec3(0);
}
"""
_BALL_SHADERS: dict[str, Any] = {
    "vertex_shader": """
#version 330
in vec2 corner;
in vec4 centre;
in vec2 reach;
out vec2 place;
void main() { gl_Position = centre + vec4(corner * reach, 0, 0); place = corner; }
""",
    "fragment_shader": """
#version 330
in vec2 place;
out vec4 colour;
void main() { if (dot(place, place) > 1) discard; colour = vec4(0, 0, 0, 1); }
""",
}


def clear(context: moderngl.Context) -> None:
    context.enable(moderngl.DEPTH_TEST)
    context.clear(0, 0, 0, 1)


class SheetPainter:
    """Draws into whichever framebuffer of its context is in use."""

    def __init__(self, context: moderngl.Context, topology: Topology) -> None:
        self._context, self.topology, count = context, topology, len(topology.uv)
        self._program: Any = context.program(vertex_shader=_VERTEX_SHADER, fragment_shader=_FRAGMENT_SHADER)
        self._vertices, self._places = (context.buffer(reserve=4 * size * count, dynamic=True) for size in (5, 3))
        attributes = [(self._vertices, "4f f", "position", "share"), (self._places, "3f", "place")]
        self._mesh = context.vertex_array(self._program, attributes, context.buffer(topology.triangles.tobytes()))
        self._program["has_inside"].value = topology.has_inside
        self._picture: Rgb | None = None
        self._texture: moderngl.Texture | None = None
        self._framed: tuple = ()

    def frame(self, picture: Rgb, framing: Framing, size: tuple[float, float], mirrored: bool = False) -> None:
        """What to draw from now on, on a cloth of this size. A picture is uploaded when it is a new object."""
        if picture is not self._picture:
            self._upload(picture)
        if self.topology.pose is not None:
            # Any other fit would move a picture off the panels that it was made for.
            framing = framing._replace(fit="stretch")
        if (framed := (picture.shape, framing, size, mirrored)) != self._framed:
            uv = self.topology.uv
            within = insets(framing.outline, size, uv) if framing.outline else np.ones(len(uv))
            self._places.write(_floats(np.c_[framing.places(np.abs([mirrored, 0] - uv), picture.shape, size), within]))
            self._program["window"].value, self._framed = framing.window, framed

    def draw(
        self,
        view: View,
        sheet: Vertices,
        light: float = 1.0,
        gamma: float = 1.0,
        others: Sequence[View] = (),
        blockers: Sequence[Drawn] = (),
    ) -> None:
        """`light` is the share of full light that this projector and the `others` give together."""
        if np.shape(sheet) != (shape := (*self.topology.shape, 3)):
            raise InputError(f"the sheet must have shape {shape}, but has shape {np.shape(sheet)}")
        assert self._texture is not None
        self._texture.use()
        self._program["gamma"].value = gamma
        clip = view.clip_coordinates(sheet).reshape(-1, 4)
        share = (
            light_share(view, others, (self.topology, np.asarray(sheet)), blockers) if others else np.ones(len(clip))
        )
        self._vertices.write(_floats(np.c_[clip, light * share]))
        self._mesh.render()

    def _upload(self, picture: Rgb) -> None:
        require_rgb(picture)
        if self._texture is None or self._texture.size != picture.shape[1::-1]:
            if self._texture is not None:
                self._texture.release()
            self._texture = self._context.texture((picture.shape[1], len(picture)), 3)
            self._texture.repeat_x = self._texture.repeat_y = False
        self._texture.write(np.ascontiguousarray(picture))
        self._texture.build_mipmaps()
        self._picture = picture

    def fill(self, picture: Rgb) -> None:
        """The whole framebuffer, for a painter of the shape (2, 2)."""
        self.frame(picture, Framing(), (1, 1))
        corners = np.array([[[-1.0, 1, 0], [1, 1, 0]], [[-1, -1, 0], [1, -1, 0]]])
        self.draw(View((1, 1), np.eye(4), np.eye(4), np.zeros(8), 1.0), corners)


class ShadowPainter:
    """Draws performers in black. A cloth that is in front of them keeps its picture."""

    def __init__(self, context: moderngl.Context) -> None:
        self._balls, corners = (
            context.buffer(reserve=24, dynamic=True),
            context.buffer(_floats(2 * sheet_uv((2, 2)) - 1)),
        )
        attributes = [(corners, "2f", "corner"), (self._balls, "4f 2f/i", "centre", "reach")]
        self._squares = context.vertex_array(context.program(**_BALL_SHADERS), attributes)

    def draw(self, view: View, performers: Performers) -> None:
        if count := len(performers.radii):
            reaches = performers.radii[:, None] * np.abs(np.diagonal(view.projection)[:2])
            self._balls.orphan(24 * count)
            self._balls.write(_floats(np.c_[view.clip_coordinates(performers.positions), reaches]))
            self._squares.render(moderngl.TRIANGLE_STRIP, 4, instances=count)


class Renderer:
    """Draws the picture that a projector must show to put a texture on a cloth, as an array and with no display.

    It needs a driver for OpenGL 3.3. Use it in a `with` block, or call `close`.
    """

    def __init__(
        self,
        projector: Camera,
        shape: Surface | tuple[int, ...],
        mirrored: bool = False,
        *,
        framing: Framing | None = None,
        size: tuple[float, float] = (1, 1),
        others: Sequence[Camera] = (),
        gamma: float = 2.2,
    ) -> None:
        """Open an OpenGL context of the projector's size.

        Args:
            projector: The calibrated projector, in the same world as the cloth.
            shape: The cloth's `Surface` or, for a sheet, the numbers of rows and of columns of its vertices.
            mirrored: Whether to flip the texture from left to right.
            framing: How the texture is cropped, turned and fitted. Unless given, it is stretched over the cloth.
            size: The width and the height of the cloth in metres, which a framing needs to keep the texture's
                proportions.
            others: The other projectors that light the cloth, with which this one shares the light.
            gamma: The power to which the projector raises its input, which sharing must undo.
        """
        if not isinstance(shape, Surface) and len(shape) != 2:
            raise InputError("a garment has no rows and columns; give the renderer its Surface in place of the shape")
        require_positive("gamma", gamma)
        topology = shape._topology if isinstance(shape, Surface) else Topology.of_sheet(tuple(shape))
        self._others, self._gamma = [View.of(each) for each in others], gamma
        self._view, self._framed = View.of(projector), (framing or Framing(), size, mirrored)
        self._context, self._size = _headless_context(), projector.size
        self.driver: str = self._context.info["GL_RENDERER"]
        """The name of the OpenGL renderer that is in use."""
        with self._context:
            self._target = self._context.simple_framebuffer(projector.size)
            self._painter, self._shadows = SheetPainter(self._context, topology), ShadowPainter(self._context)

    def __call__(self, sheet: Vertices | None, picture: Rgb, performers: Performers | None = None) -> Rgb:
        """Draw one picture for the projector.

        Args:
            sheet: The cloth's vertices in metres, as a `Surface` gives them. With None, the result is black.
            picture: The RGB texture as uint8, with the shape `(height, width, 3)`. It is uploaded only when it is
                another object than the last one, so do not change it in place.
            performers: What to leave dark, from a `PerformerFinder`.

        Returns:
            The RGB picture as uint8, with the projector's height and width.
        """
        with self._context:
            self._target.use()
            clear(self._context)
            if sheet is not None:
                self._painter.frame(picture, *self._framed)
                self._painter.draw(self._view, sheet, gamma=self._gamma, others=self._others)
            if performers is not None:
                self._shadows.draw(self._view, performers)
            # Four components are read several times faster than three.
            pixels = np.frombuffer(self._target.read(components=4), np.uint8)
        return pixels.reshape(*self._size[::-1], 4)[::-1, :, :3]

    def close(self) -> None:
        """Release the OpenGL context."""
        self._context.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _floats(values: Any) -> bytes:
    return np.ascontiguousarray(values, np.float32).tobytes()


def _headless_context() -> moderngl.Context:
    # Without development packages, Linux has these libraries only under their versioned names.
    egl: dict[str, Any] = {"backend": "egl", "libgl": "libGL.so.1", "libegl": "libEGL.so.1"}
    reasons = []
    for settings in [egl, {}] if sys.platform == "linux" else [{}]:
        try:
            return moderngl.create_context(330, standalone=True, **settings)
        except Exception as error:  # glcontext raises nothing narrower
            reasons.append(str(error))
    raise InputError(f"no OpenGL 3.3 driver was found ({reasons[0]}); {DRIVER_REMEDY}")
