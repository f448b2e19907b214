"""MuJoCo's geoms as triangles, and meshes with fewer of them."""

import mujoco
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Array
from ._canvas import GEOM

_GRAIN = 0.002  # m; a mesh's vertices in one cube of this side become one


def triangles(model: mujoco.MjModel, geom: int) -> tuple[Array, NDArray[np.int_]]:
    """Return a geom's vertices in its own frame, shape (V, 3), and its faces, shape (F, 3)."""
    from trimesh import creation  # slow to import

    kind, size = GEOM(int(model.geom_type[geom])), model.geom_size[geom]
    if kind == GEOM.mjGEOM_MESH:
        vertices, faces = _mesh(model, model.geom_dataid[geom])
        merged, group = _merge(vertices, _GRAIN)
        return merged, group[faces][_have_area(group[faces])]
    if kind == GEOM.mjGEOM_BOX:
        return box(size)
    if kind == GEOM.mjGEOM_PLANE:  # a size of zero means that it has no edge
        return box([*np.where(size[:2] > 0, size[:2], 2.0), 5e-4])
    if kind == GEOM.mjGEOM_CYLINDER:
        shape = creation.cylinder(size[0], 2 * size[1])
    elif kind == GEOM.mjGEOM_CAPSULE:
        shape = creation.capsule(2 * size[1], size[0], count=[16, 24])
    else:
        shape = creation.icosphere(3).apply_scale(size[0] if kind == GEOM.mjGEOM_SPHERE else size)
    return shape.vertices, shape.faces


def box(half: ArrayLike) -> tuple[Array, NDArray[np.int_]]:
    """Return the vertices and faces of a box with these half-lengths."""
    from trimesh import creation  # slow to import

    shape = creation.box(2 * np.asarray(half))
    return shape.vertices, shape.faces


def coarsen_in_place(model: mujoco.MjModel, mesh: int, grain: float) -> None:
    """Merge a mesh's vertices within ``grain``. The faces that remain keep their shading."""
    vertices, faces = _mesh(model, mesh)
    merged, group = _merge(vertices, min(grain, _GRAIN))
    kept, first = np.flatnonzero(_have_area(group[faces])), model.mesh_faceadr[mesh]
    vertices[:], model.mesh_facenum[mesh] = merged[group], len(kept)
    for table in (model.mesh_face, model.mesh_facenormal, model.mesh_facetexcoord):
        table[first : first + len(kept)] = table[first + kept]


def _mesh(model: mujoco.MjModel, mesh: int) -> tuple[Array, NDArray[np.int_]]:
    return (
        model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]],
        model.mesh_face[model.mesh_faceadr[mesh] :][: model.mesh_facenum[mesh]],
    )


def _merge(vertices: Array, grain: float) -> tuple[Array, NDArray[np.int_]]:
    """Return the mean of the vertices in each cube of a grid, and the cube of each vertex."""
    extent = float(np.ptp(vertices, axis=0).max())
    grain = max(min(grain, extent / 20), extent / 1e6)  # so that the cubes can be numbered
    cubes = np.floor((vertices - vertices.min(axis=0)) / grain).astype(int)
    keys = np.ravel_multi_index(tuple(cubes.T), cubes.max(axis=0) + 1)
    _, group, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return np.column_stack([np.bincount(group, column) / counts for column in vertices.T]), group


def _have_area(faces: NDArray[np.int_]) -> NDArray[np.bool_]:
    return np.all(faces != np.roll(faces, 1, axis=1), axis=1)
