"""Recover the bending stiffness of the simulated show's towel, which is 2e-4 N m, from a take in which its bar moves.

    .venv/bin/python benchmarks/bending.py TAKE START SECONDS [--mesh ROWS COLUMNS] [--windows START...]

The markers on the bar are found. These takes move their cloth along with the bar and leave out the inertial forces
of that motion, so only the air feels it. The script shows that, and then identifies the towel in the bar's own frame.
With --windows, it fits SECONDS from each of those further starts too, and the bar must then be at rest.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

import jaxsar
from jaxsar.fitting.identification import free_run
from jaxsar.fitting.identification.fabric_model import FabricModel
from jaxsar.fitting.identification.rigs import FineMesh

DENSITY = 0.16 / (0.57 * 0.81)


class Headwind(jaxsar.Airflow):
    path: jaxsar.Keyframes

    def velocity(self, positions: jax.Array, time: jax.Array) -> jax.Array:
        return 0 * positions - self.path.velocity(time)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("take", type=Path)
    parser.add_argument("start", type=float)
    parser.add_argument("seconds", type=float)
    parser.add_argument("--mesh", type=int, nargs=2, default=(17, 13))
    parser.add_argument("--windows", type=float, nargs="+")
    given = parser.parse_args()
    layout = jaxsar.find_layout(jaxsar.read_take(given.take))
    whole, starts = layout.takes[0], np.array([given.start, *(given.windows or [])]) - 1e-4
    take, *others = (whole[slice(*whole.times.searchsorted([start, start + given.seconds]))] for start in starts)
    if others:
        weighed = {"material": jaxsar.Textile(DENSITY), "weighed": True}
        return report(jaxsar.identify_fabric(layout.cloth(), [take, *others], given.mesh, **weighed))
    bar = take.smoothed()[0][:, layout.pinned].mean(axis=1)
    relative = replace(take, positions=take.positions - bar[:, None])
    wind = Headwind(jaxsar.Keyframes(take.times[::3] - take.times[0], bar[::3]))
    mesh, material = FineMesh.under(layout.cloth(), given.mesh), jaxsar.Textile(DENSITY, 1000)
    for name, seen, flows in (("in the room's frame", take, []), ("in the bar's frame", relative, [wind])):
        cloth = mesh.cloth(material=material, forces=[jaxsar.Gravity.with_up("y"), jaxsar.AirDrag(flows=flows)])
        model, drive = FabricModel.of(cloth, width=0, weighed=True, hem=0), mesh.drive(seen)
        error = np.sqrt(np.mean(drive.misses(free_run.run(model, np.zeros((1, len(model.names))), drive)) ** 2))
        print(f"A free run {name}, with nothing fitted: {1e3 * error:.1f} mm", flush=True)
    report(jaxsar.identify_fabric(layout.cloth(), relative, given.mesh, material=material, weighed=True, flows=[wind]))


def report(found: jaxsar.FabricFit) -> None:
    for name, (value, low, high, determined) in found.estimates.items():
        print(f"    {name:14}{value:10.3g}{low:10.3g}{high:10.3g}  {'' if determined else 'undetermined'}")
    print(f"Fitted: {1e3 * found.rms[1]:.1f} mm")


if __name__ == "__main__":
    main()
