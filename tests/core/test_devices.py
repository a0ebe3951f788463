"""No GPU is needed to see that a program would run on one."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import towel

import jaxsar
from jaxsar.fitting.forecast.objective import window_cost
from jaxsar.fitting.forecast.windows import Loop
from jaxsar.fitting.identification.shooting import ShootingProblem

CLOTH = towel(3, 2)
TAKE = jaxsar.Take(np.arange(80) / 100, np.tile(CLOTH.rest_positions, (80, 1, 1)))
FRAME = jaxsar.Frame(CLOTH.rest_positions, 0.01)


def forecast_cost(tracker):
    return window_cost(tracker, tracker.init(), Loop([TAKE], 0.075).window(50, 4, False), 2, 0.01)[0]


def draped(**options):
    return towel(6, 6, material=jaxsar.Textile(), obstacles=[jaxsar.Sphere([0, 0, 1], 0.1)], **options)


PROGRAMS = {
    "a small simulation": lambda: (lambda cloth: jaxsar.simulate(cloth, 2), CLOTH),
    "a large simulation": lambda: (lambda cloth: jaxsar.simulate(cloth, 2), towel(11, 11)),
    "a fabric in contact": lambda: (lambda cloth: jaxsar.simulate(cloth, 2), draped(self_collision=True)),
    "the gradient through contact": lambda: (jax.grad(lambda it: jaxsar.simulate(it, 2).positions.sum()), draped()),
    "the gradient of a shape at rest": lambda: (
        jax.grad(lambda it: jaxsar.settle(it).state.positions.sum()),
        towel(7, 6, material=jaxsar.Textile()),
    ),
    "the EKF, unlabelled": lambda: (lambda it: it.step(it.init(), FRAME, unlabelled=True), jaxsar.ClothTracker(CLOTH)),
    "the CKF": lambda: (lambda it: it.step(it.init(), FRAME), jaxsar.ClothTracker(CLOTH, jaxsar.CubatureKalman())),
    "the pose tracker": lambda: (
        lambda it: it.step(it.init(), jnp.ones((4, 2)), 0.03),
        jaxsar.PoseTracker(jaxsar.Camera((64, 48), (60, 60), (32, 24)), jaxsar.ObjectModel.rectangle().points),
    ),
    "the fit's gradient": lambda: (jax.grad(forecast_cost), jaxsar.ClothTracker(CLOTH)),
    "the identification's gradient": lambda: (
        lambda it: jax.grad(it.cost)(it.parameters.no_change()),
        ShootingProblem.of(CLOTH, TAKE, jaxsar.BackwardEuler(), 1, 0.0, None),
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_it_exports_for_cuda_with_no_host_callback_and_no_barrier(name):
    function, model = PROGRAMS[name]()
    leaves, structure = jax.tree.flatten(model)

    def flat(*leaves):
        return jax.tree.leaves(eqx.filter(function(jax.tree.unflatten(structure, leaves)), eqx.is_array))

    exported = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves)
    assert exported.platforms == ("cuda",)
    text = exported.mlir_module()
    assert not any(word in text for word in ("lapack", "python_gpu_callback", "python_cpu_callback", "_barrier"))
