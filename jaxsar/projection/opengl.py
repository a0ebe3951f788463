"""Draw a textured sheet from a projector's view, with OpenGL 3.3."""

import sys
from typing import Any, Self

import numpy as np

from jaxsar.cloth.surface import sheet_triangles, sheet_uv
from jaxsar.errors import InputError
from jaxsar.extras import needing
from jaxsar.io.images import Rgb, require_rgb
from jaxsar.optics.camera import Camera
from jaxsar.projection.view import Sheet, View

with needing("show"):
    import moderngl

DRIVER_REMEDY = (
    "install your graphics driver or, for software rendering on Debian and Ubuntu, libegl1, libgl1 and libgl1-mesa-dri"
)
_VERTEX_SHADER = """
#version 330
uniform mat4 view, projection;
uniform float k[8], max_radius;
in vec3 position;
in vec2 place;
out vec2 uv;
void main() {
    vec4 local = view * vec4(position, 1);
    if (local.z < 0) {
        vec2 down = vec2(1, -1), ideal = down * local.xy / -local.z;
        vec2 p = ideal * min(1, max_radius / (length(ideal) + 1e-9));
        float r2 = dot(p, p);
        float radial = (1 + r2 * (k[0] + r2 * (k[1] + r2 * k[4]))) / (1 + r2 * (k[5] + r2 * (k[6] + r2 * k[7])));
        vec2 shift = 2 * p.x * p.y * vec2(k[2], k[3]) + vec2(k[3], k[2]) * (r2 + 2 * p * p);
        local.xy = down * (ideal * radial + shift) * -local.z;
    }
    gl_Position = projection * local;
    uv = place;
}
"""
_FRAGMENT_SHADER = """
#version 330
uniform sampler2D picture;
in vec2 uv;
out vec4 colour;
void main() { colour = vec4(texture(picture, uv).rgb, 1); }
"""


class SheetPainter:
    """Draws into whichever framebuffer of its context is in use."""

    def __init__(self, context: moderngl.Context, view: View, shape: tuple[int, int]) -> None:
        self._context, self._shape = context, shape
        program: Any = context.program(vertex_shader=_VERTEX_SHADER, fragment_shader=_FRAGMENT_SHADER)
        for name, values in (("view", view.view.T), ("projection", view.projection.T), ("k", view.distortion)):
            program[name].write(_floats(values))
        program["max_radius"].value = view.max_radius
        uv = np.abs([view.mirrored, 0] - sheet_uv(shape))
        self._positions = context.buffer(reserve=12 * len(uv), dynamic=True)
        attributes = [(self._positions, "3f", "position"), (context.buffer(_floats(uv)), "2f", "place")]
        self._mesh = context.vertex_array(program, attributes, context.buffer(sheet_triangles(shape).tobytes()))
        self._picture: Rgb | None = None
        self._texture: moderngl.Texture | None = None

    def draw(self, sheet: Sheet | None, picture: Rgb) -> None:
        """Black outside the sheet, and everywhere if there is none. A picture is uploaded when it is a new object."""
        self._context.enable(moderngl.DEPTH_TEST)
        self._context.clear(0, 0, 0, 1)
        if sheet is None:
            return
        if np.shape(sheet) != (*self._shape, 3):
            raise InputError(f"the sheet must have shape {(*self._shape, 3)}, but has shape {np.shape(sheet)}")
        if picture is not self._picture:
            self._upload(picture)
        self._positions.write(_floats(sheet))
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
        self._texture.use()
        self._picture = picture


def full_frame_painter(context: moderngl.Context) -> tuple[SheetPainter, Sheet]:
    """A painter and a sheet that together fill the framebuffer with a picture."""
    corners = np.array([[[-1.0, 1, 0], [1, 1, 0]], [[-1, -1, 0], [1, -1, 0]]])
    return SheetPainter(context, View((1, 1), np.eye(4), np.eye(4), np.zeros(8), 1.0), (2, 2)), corners


class Renderer:
    """Gives the projector's pictures as arrays, with no display. `shape` is that of the sheets."""

    def __init__(self, projector: Camera, shape: tuple[int, int], mirrored: bool = False) -> None:
        self._context, self._size = _headless_context(), projector.size
        self.driver: str = self._context.info["GL_RENDERER"]
        with self._context:
            self._target = self._context.simple_framebuffer(projector.size)
            self._painter = SheetPainter(self._context, View.of(projector, mirrored), shape)

    def __call__(self, sheet: Sheet | None, picture: Rgb) -> Rgb:
        with self._context:
            self._target.use()
            self._painter.draw(sheet, picture)
            # Four components are read several times faster than three.
            pixels = np.frombuffer(self._target.read(components=4), np.uint8)
        return pixels.reshape(*self._size[::-1], 4)[::-1, :, :3]

    def close(self) -> None:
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
