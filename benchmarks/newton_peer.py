"""The falling cloth of simulator.py in NVIDIA's Newton, on the CPU."""

from collections.abc import Callable

import newton
import numpy as np
import warp as wp


def newton_run(
    points: np.ndarray, triangles: np.ndarray, pins: int, solver: str, substeps: int, iterations: int
) -> Callable[[], np.ndarray]:
    """A second as 50 frames, each replayed from a captured graph. `substeps` is even."""
    builder, zero = newton.ModelBuilder(up_axis=newton.Axis.Y), wp.vec3(0, 0, 0)
    stiffness = (
        {"add_springs": True, "spring_ke": 100.0, "spring_kd": 0.0}
        if solver == "XPBD"
        else {"tri_ke": 300.0, "tri_ka": 300.0, "tri_kd": 0.0}
    )
    place = {"pos": zero, "rot": wp.quat_identity(), "scale": 1.0, "vel": zero}
    builder.add_cloth_mesh(
        vertices=points.tolist(),
        indices=triangles.ravel().tolist(),
        density=0.2,
        edge_ke=0.0,
        edge_kd=0.0,
        **place,
        **stiffness,
    )
    builder.particle_mass[:pins] = [0.0] * pins
    builder.particle_radius[:] = [1e-4] * len(points)
    if solver == "VBD":
        builder.color()
    model = builder.finalize("cpu")
    # No contact between particles, which jaxsar does without too.
    model.particle_max_radius, model.particle_grid = 0.0, None
    stepper, states = (
        getattr(newton.solvers, f"Solver{solver}")(model, iterations=iterations),
        [model.state(), model.state()],
    )
    control = model.control()
    with wp.ScopedCapture("cpu") as capture:
        for _ in range(substeps):
            states[0].clear_forces()
            stepper.step(*states, control, None, 0.02 / substeps)
            states.reverse()

    def run() -> np.ndarray:
        states[0].particle_q.assign(points.astype(np.float32))
        states[0].particle_qd.zero_()
        return np.stack([(wp.capture_launch(capture.graph), states[0].particle_q.numpy().copy())[1] for _ in range(50)])

    return run
