"""Bounds, from link lengths alone, on how far and how fast the arm can move."""

import functools

import mujoco
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from ..._checks import Array
from ._joints import HINGE, joints_above


def lever_arms(
    model: mujoco.MjModel, data: mujoco.MjData, site: int, geoms: NDArray[np.intp]
) -> tuple[Array, NDArray[np.bool_]]:
    """Bound the distance from each hinge's axis to the site and the geoms, slides held still.

    A point is joined to a hinge by rigid segments that run from one later hinge's anchor to the
    next. No pose can put it farther from the axis than their total length, and of the first
    segment only the part across the axis counts.

    Returns:
        The bounds, with 1 for a slide, in a row for each geom of the model and a last for the
        site, shape (ngeom + 1, nq); and which slides each hinge carries, shape (nq, nq), since
        their travel from the pose in ``data`` adds to its bound.
    """
    hinge = model.jnt_type == HINGE
    levers, carries = np.zeros((model.ngeom + 1, model.nq)), np.zeros((model.nq, model.nq), bool)
    balls = [(-1, model.site_bodyid[site], data.site_xpos[site], 0.0)]
    for g in geoms:
        body, centre = model.geom_bodyid[g], data.geom_xpos[g]
        if model.geom_type[g] == mujoco.mjtGeom.mjGEOM_CAPSULE:
            radius, half = model.geom_size[g, 0], model.geom_size[g, 1] * data.geom_xmat[g][2::3]
            balls += [(g, body, centre - half, radius), (g, body, centre + half, radius)]
        else:
            balls += [(g, body, centre, model.geom_rbound[g])]
    for row, body, point, length in balls:
        slides: list[int] = []
        for j in joints_above(model, body)[::-1]:
            if hinge[j]:
                segment = point - data.xanchor[j]
                across = np.linalg.norm(np.cross(segment, data.xaxis[j]))
                levers[row, j] = max(levers[row, j], length + across)
                carries[j, slides] = True
                point, length = data.xanchor[j], length + np.linalg.norm(segment)
            else:
                levers[row, j] = 1.0
                slides.append(j)
    return levers, carries


def workspace(model: mujoco.MjModel, site: int, low: Array, high: Array) -> tuple[Array, float]:
    """Return the centre and radius of a ball that the site cannot leave.

    Tie a string to the site and to one point on each hinge's axis. Turning a hinge changes none
    of its segments, and a slide adds at most its travel. Any choice of points gives a valid
    ball about the first, so the search for the shortest string need not converge.
    """
    joints = joints_above(model, model.site_bodyid[site])
    hinges = [j for j in joints if model.jnt_type[j] == HINGE]
    slides = [j for j in joints if j not in hinges]
    travel = float((high - low)[slides].sum() / 2)
    if np.isinf(travel):
        return np.zeros(3), travel
    data = mujoco.MjData(model)
    data.qpos[slides] = (low[slides] + high[slides]) / 2
    mujoco.mj_kinematics(model, data)
    lines = tuple(map(tuple, np.hstack([data.xanchor[hinges], data.xaxis[hinges]])))
    first, length = _shortest_string(lines, tuple(data.site_xpos[site]))
    return first.copy(), length + travel


@functools.lru_cache(maxsize=16)  # the search is slow, and one robot may stand in many cells
def _shortest_string(lines: tuple, end: tuple) -> tuple[Array, float]:
    """Return its first point and its length. Each line is a point and a direction."""
    anchors, axes = np.hsplit(np.reshape(lines, (-1, 6)), 2)

    def knots(along: Array) -> Array:
        return np.vstack([anchors + along[:, None] * axes, end])

    def length(along: Array) -> float:
        return float(np.linalg.norm(np.diff(knots(along), axis=0), axis=1).sum())

    along = minimize(length, np.zeros(len(lines))).x if lines else np.zeros(0)
    return knots(along)[0], length(along)
