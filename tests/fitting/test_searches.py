import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import least_squares

from jaxsar.fitting.parameters import Parameters, Rule
from jaxsar.fitting.searches.adam import BLOCK_STEPS, Adam, Setbacks, Tuning, cosine_decay
from jaxsar.fitting.searches.gauss_newton import Linearised, gauss_newton


def test_each_scale_changes_its_own_leaf():
    model = {"fixed": 5.0, "margin": 0.01, "share": 0.5, "springs": np.array([1.0, -2.0, 4.0])}
    rules = {
        "margin": Rule(0.1, scale="linear"),
        "share": Rule(scale="logit"),
        "springs": Rule(0.5, 1.0, np.array([0, 1, 0])),
    }
    parameters = Parameters.of(model, lambda names, _: rules.get(names[0]))
    changed = parameters.apply(jnp.array([np.log(2), 0, -1, np.log(3), 0, 0, 2 * np.log(5)]), model)
    np.testing.assert_allclose([changed[name] for name in ("fixed", "margin", "share")], [5, -0.09, 0.75], rtol=1e-5)
    np.testing.assert_allclose(changed["springs"], [2, -2, 40], rtol=1e-5)


def test_adam_takes_the_steps_of_optax():
    bottom, peer = jnp.array([2.0, -3.0]), optax.adam(optax.warmup_cosine_decay_schedule(0.015, 0.15, 10, 60, 0.003))
    adam, theirs = Adam(jnp.zeros(2), cosine_decay(0.15, 60, 0.02, warm_up=10), Tuning()), jnp.zeros(2)
    state = peer.init(theirs)
    for _ in range(60):
        adam.step(adam.changes - bottom)
        move, state = peer.update(theirs - bottom, state)
        theirs += move
    np.testing.assert_allclose(adam.changes, theirs, atol=1e-4)


def test_adam_backs_away_from_a_cliff_that_the_gradient_does_not_show():
    adam = Adam(jnp.zeros(1), cosine_decay(0.15, 10 * BLOCK_STEPS, 0.02), Tuning())
    setbacks, went_back = Setbacks(adam), []
    for _ in range(10 * BLOCK_STEPS):
        error = 1e3 if adam.changes[0] > 9 else 1.0
        adam.step(-jnp.ones(1))
        went_back.append(setbacks.note(error))
    assert any(went_back)
    assert 1 < adam.changes[0] <= 9


def test_gauss_newton_finds_what_scipy_finds():
    times = np.linspace(0, 3, 40)
    data = 2 * np.exp(-0.7 * times) + np.random.default_rng(0).normal(0, 0.02, 40)

    def misses(point):
        return point[0] * np.exp(point[1] * times) - data

    def linearise(point, _):
        slopes = np.exp(point[1] * times) * [np.ones(40), point[0] * times]
        costs = lambda points: np.array([np.square(misses(each)).sum() for each in points])  # noqa: E731
        return Linearised(slopes @ slopes.T, slopes @ misses(point), costs, point[None])

    *_, (found, _) = gauss_newton(linearise, np.array([0.1, 1.0]), 15, damping=1e-3)
    np.testing.assert_allclose(found, least_squares(misses, [0.1, 1.0]).x, atol=1e-5)


SPREAD = """
import numpy as np
from jaxsar.core.batches import spread

traces = []
run = spread(lambda gain, member: traces.append(1) or gain * member.cumsum())
values = np.arange(12.0).reshape(4, 3)
twice = run(np.float32(2), run(np.float32(3), values))
np.testing.assert_allclose(twice, 6 * values.cumsum(axis=1).cumsum(axis=1))
assert len(twice.devices()) == 2 and len(traces) == 1
"""


def test_a_batch_is_shared_among_as_many_devices_as_divide_it():
    subprocess.run(
        [sys.executable, "-c", SPREAD],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"},
        check=True,
    )
