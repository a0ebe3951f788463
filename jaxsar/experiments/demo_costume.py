"""The demonstration of a costume: a skirt on a dancer, whose far side the capture system cannot see."""

from typing import NamedTuple

import numpy as np

from jaxsar.cloth.materials.textiles import Textile
from jaxsar.cloth.meshes.welding import WeldedMesh
from jaxsar.cloth.simulation import simulate
from jaxsar.cloth.surface import Surface
from jaxsar.experiments.dancer import SHOULDERS, Dancer, flared, improvised
from jaxsar.fitting.garment_placement import spread_markers
from jaxsar.render.stage.comparison import PICTURES_PER_SECOND, TrueCloth
from jaxsar.render.stage.stage import Body
from jaxsar.takes.take import Take

SECONDS, MARKERS, NODES = 5, 60, (13, 56)
_RATE, _NOISE, _HIDDEN_SHARE, _VIGOUR = 100, 5e-4, 0.2, 0.55


class Costume(NamedTuple):
    skirt: WeldedMesh
    dancer: Dancer
    nodes: Take
    markers: Take

    def true_cloth(self, surface: Surface) -> TrueCloth:
        frames = slice(None, None, _RATE // PICTURES_PER_SECOND)
        vertices, triangles = self.dancer.skin()
        sheets = self.nodes.positions[frames][:, surface._topology.nodes]
        return TrueCloth(self.nodes.times[frames], sheets, Body(vertices[frames], triangles))


def dance() -> Costume:
    random, times = np.random.default_rng(2027), np.arange(round(SECONDS * _RATE) + 1) / _RATE
    dancer, skirt = Dancer.of(times, _VIGOUR * improvised(random, times)), flared(1.04, 0.115, 0.6, 0.5, NODES)
    cloth = skirt.cloth(material=Textile(0.2, 120, 3e-5), obstacles=dancer.capsules()[:SHOULDERS])
    run = simulate(cloth, len(times) - 1, 1 / _RATE)
    assert run.ok.all()
    nodes = Take(times, np.concatenate([skirt.positions[None], run.positions]))
    marked = nodes.positions[:, spread_markers(skirt, MARKERS, np.array([0, 1.0, 0]))]
    marked += random.normal(0, _NOISE, marked.shape)
    marked[1:][marked[1:, :, 2].argsort().argsort() < _HIDDEN_SHARE * MARKERS] = np.nan
    return Costume(skirt, dancer, nodes, Take(times, marked))
