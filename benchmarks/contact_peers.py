"""The pile of contact.py in NVIDIA's Newton and in MuJoCo, on the CPU. Each run is a second as 50 frames."""

from collections.abc import Callable

import mujoco
import newton
import numpy as np
import warp as wp

Run = Callable[[], np.ndarray]
THICKNESS = 0.004
FRICTION = 0.5


def vbd(points: np.ndarray, triangles: np.ndarray, substeps: int, iterations: int) -> Run:
    """Replayed from a captured graph. `substeps` is even."""
    builder, zero = newton.ModelBuilder(up_axis=newton.Axis.Y), wp.vec3(0, 0, 0)
    builder.add_ground_plane()
    place = {"pos": zero, "rot": wp.quat_identity(), "scale": 1.0, "vel": zero, "particle_radius": THICKNESS / 2}
    fabric = {"density": 0.2, "tri_ke": 150.0, "tri_ka": 150.0, "tri_kd": 0.0, "edge_ke": 1e-3, "edge_kd": 0.0}
    builder.add_cloth_mesh(vertices=points.tolist(), indices=triangles.ravel().tolist(), **place, **fabric)
    builder.color(include_bending=True)
    model = builder.finalize("cpu")
    model.soft_contact_ke, model.soft_contact_kd, model.soft_contact_mu = 300.0, 0.0, FRICTION
    layers = {"particle_self_contact_margin": THICKNESS, "particle_self_contact_gap": THICKNESS}
    solver = newton.solvers.SolverVBD(model, iterations=iterations, particle_enable_self_contact=True, **layers)
    states, control, pipeline = [model.state(), model.state()], model.control(), newton.CollisionPipeline(model)
    contacts = pipeline.contacts()
    with wp.ScopedCapture("cpu") as capture:
        for _ in range(substeps):
            states[0].clear_forces()
            pipeline.collide(states[0], contacts)
            solver.step(*states, control, contacts, 0.02 / substeps)
            states.reverse()

    def run(_kept_alive: object = (solver, control, pipeline, contacts)) -> np.ndarray:
        states[0].particle_q.assign(points.astype(np.float32))
        states[0].particle_qd.zero_()
        return np.stack([(wp.capture_launch(capture.graph), states[0].particle_q.numpy().copy())[1] for _ in range(50)])

    return run


def flex(points: np.ndarray, triangles: np.ndarray, substeps: int, pruning: str) -> Run:
    """Its edges are as stiff as the step allows, and its solver stops early."""
    step, (point, element) = 0.02 / substeps, (" ".join(map(str, each.ravel())) for each in (points, triangles))
    model = mujoco.MjModel.from_xml_string(
        f"""<mujoco><size memory="2G"/>
        <option timestep="{step}" solver="CG" tolerance="0.01" jacobian="sparse" gravity="0 -9.81 0"/>
        <worldbody><geom type="plane" size="0 0 1" zaxis="0 1 0" friction="{FRICTION}"/>
        <flexcomp name="cloth" type="direct" dim="2" point="{point}" element="{element}" mass="0.05"
        radius="{THICKNESS / 2}"><edge equality="true" solref="{2 * step} 1" solimp="0.99 0.99 0.001"/>
        <contact selfcollide="{pruning}" friction="{FRICTION}" solref="{2 * step} 1"/>
        </flexcomp></worldbody></mujoco>"""
    )
    data = mujoco.MjData(model)

    def run() -> np.ndarray:
        mujoco.mj_resetData(model, data)
        return np.stack([(mujoco.mj_step(model, data, substeps), data.flexvert_xpos.copy())[1] for _ in range(50)])

    return run
