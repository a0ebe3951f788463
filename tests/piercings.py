import numpy as np


def piercings(points, edges, vertices, triangles, same=False):
    """How many edges pierce a triangle. In the `same` mesh, those that share a node with it do not count."""
    ends, corners = points[edges][:, None], vertices[triangles][None]
    near = ((ends.min(axis=2) <= corners.max(axis=2)) & (ends.max(axis=2) >= corners.min(axis=2))).all(axis=2)
    edge, face = np.nonzero(near)
    apart = ~(same & (edges[edge, :, None] == triangles[face, None]).any(axis=(1, 2)))
    (start, end), (a, b, c) = points[edges[edge[apart]].T], vertices[triangles[face[apart]].T]
    matrices = np.stack([b - a, c - a, start - end], axis=-1)
    regular = np.abs(np.linalg.det(matrices)) > 1e-14
    shares = np.linalg.solve(matrices[regular], (start - a)[regular][..., None])[..., 0]
    return int(((shares > 0).all(axis=1) & (shares[:, :2].sum(axis=1) < 1) & (shares[:, 2] < 1)).sum())
