import jax
import jax.numpy as jnp
import numpy as np
from mocap import guessed_tracker, waving

from jaxsar import Frame, Status
from jaxsar.tracking.sensors import Sensor
from jaxsar.tracking.tracker import pipeline_of

FOCAL, DISTANCE, PIXEL_NOISE = 1000.0, 2.0, 0.15


class TwoPinholes(Sensor):
    """A rectified pair on the x axis, a metre apart, that looks along z."""

    def read(self, positions):
        x, y, z = positions
        return FOCAL * jnp.stack([x + 0.5, y - 1.3, x - 0.5, y - 1.3]) / (z + DISTANCE)

    def locate(self, readings, near):
        depth = FOCAL / jnp.maximum(readings[0] - readings[2], 1)
        return jnp.stack([readings[0] * depth / FOCAL - 0.5, readings[1] * depth / FOCAL + 1.3, depth - DISTANCE])

    def noise(self, of_positions):
        return PIXEL_NOISE**2 * jnp.eye(len(of_positions) // 3 * 4)


def test_the_same_stages_follow_a_cloth_in_pixels_and_gate_a_stray_one():
    truth, sensor = waving(3, 2, seconds=3, noise=0), TwoPinholes()
    pixels = np.array(jax.vmap(sensor.read)(truth.positions.mT)).mT
    pixels += np.random.default_rng(0).normal(0, PIXEL_NOISE, pixels.shape)
    pixels[150, 4, 0] += 40
    pixels[200:210, 3] = np.nan
    pipeline = pipeline_of(guessed_tracker(waving(3, 2, seconds=3), 3, 2), sensor)
    _, forecast = jax.lax.scan(
        lambda state, frame: pipeline.step(state, frame, 0.05), pipeline.init(), Frame(pixels, truth.intervals())
    )
    assert (forecast.report.status[1:] == Status.TRACKING).all()
    assert np.argwhere(forecast.report.outliers[100:]).tolist() == [[50, 4]]
    later = truth.positions[105:]
    assert np.std(forecast.positions[100:-5] - later) < 0.3 * np.std(truth.positions[100:-5] - later)
