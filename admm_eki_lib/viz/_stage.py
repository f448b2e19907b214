"""A cell dressed for the camera: lights, colours, a table top, shadows and marks."""

import itertools
from collections.abc import Sequence
from typing import Any

import mujoco
import numpy as np
from matplotlib.colors import to_rgba

from .._checks import Array
from ..arm import Cell, Scene
from ..arm.cell import Robot, loading, rotation
from ._camera import FIELD_OF_VIEW, View, corners, forward, frame
from ._canvas import GEOM, Canvas
from ._gl import use_gl
from ._shapes import coarsen_in_place

RED, BLACK, GREEN = (0.9, 0.05, 0.05, 1), (0, 0, 0, 1), (0.1, 0.75, 0.25, 1)
TRACE = to_rgba("#1747a6")
# No red and no green, which are kept for contacts and waypoints.
_OBSTACLES = [to_rgba(c) for c in ("#e9a93a", "#5b9bd0", "#a98bc9", "#e8d06a", "#7f93a8")]
_SHAPES = [to_rgba(c) for c in ("#9fb8cc", "#dfe5ea")]
TABLE, _SHADOW, _WOOD = to_rgba("#e6dccb"), to_rgba("#bfb5a4"), to_rgba("#dcc39a")
_AXES = [to_rgba(c) for c in ("#e03a2f", "#12953a", "#2456e0")]  # x, y and z, as is the custom
_HIDDEN = 5  # a geom group that is not drawn
_GLASS = 0.22  # the opacity of an obstacle that would hide the work
_BORDER = 0.3  # m; with no table, this much is shown around the arm and its waypoints
_models: dict[Scene, mujoco.MjModel] = {}  # the last two; scenes compare their models' content


def _dressed(cell: Cell) -> mujoco.MjModel:
    """Return a copy of the model to draw, which is compiled only if it was not drawn lately."""
    _models[cell.scene] = model = _models.pop(cell.scene, None) or _compile(cell)
    if len(_models) > 2:
        del _models[next(iter(_models))]
    return model.__copy__()


def _compile(cell: Cell) -> mujoco.MjModel:
    """Compile the cell with its meshes, and with two lights in place of the robot's own."""
    spec = cell.spec()
    for light in spec.lights:
        spec.delete(light)
    for texture in spec.textures:
        if texture.type == mujoco.mjtTexture.mjTEXTURE_SKYBOX:
            spec.delete(texture)
    sun = spec.worldbody.add_light(name="cell/sun", diffuse=[0.42] * 3, specular=[0.15] * 3)
    sun.active, sun.mode = True, mujoco.mjtCamLight.mjCAMLIGHT_FIXED
    sun.type, sun.castshadow = mujoco.mjtLightType.mjLIGHT_DIRECTIONAL, False
    lamp = spec.visual.headlight
    lamp.active, lamp.ambient, lamp.diffuse, lamp.specular = True, [0.34] * 3, [0.42] * 3, [0.1] * 3
    quality = spec.visual.quality
    quality.shadowsize, quality.numslices, quality.numstacks, quality.numquads = 0, 28, 14, 1
    with loading(cell.scene.robot or Robot()):
        return spec.compile()


class Stage:
    """Poses a cell, finds its closest pair and draws it."""

    def __init__(self, cell: Cell, shapes: bool = False) -> None:
        self.cell, self._shapes = cell, shapes
        # The tolerance, as far as a ball of that size can be seen and does not hide the tool.
        self.waypoint_radius = float(np.clip(cell.scene.tolerance, 0.008, 0.04))
        self.model = model = _dressed(cell)
        self.data = mujoco.MjData(model)
        ids = np.array([model.geom(cell.model.geom(g).name).id for g in range(cell.model.ngeom)])
        self._pairs = ids[cell.pairs].tolist()
        self._obstacles = [
            model.geom(f"cell/obstacle {i + 1}").id for i in range(len(cell.scene.obstacles))
        ]
        model.geom_rgba[self._obstacles] = np.resize(_OBSTACLES, (len(self._obstacles), 4))
        for g, obstacle in zip(self._obstacles, cell.scene.obstacles, strict=True):
            if max(obstacle.size) >= 0.3:  # a board, a wall or a leg
                model.geom_rgba[g] = _WOOD

        body, finite = model.geom_bodyid, model.geom_type != GEOM.mjGEOM_PLANE.value
        solid = finite & (model.geom_contype | model.geom_conaffinity > 0)
        shown = finite & (model.geom_group < 3)
        if shapes or not use_gl():  # a plain drawing has only convex outlines
            shown = solid | shown & ~np.isin(body, body[solid])
            links = np.flatnonzero(solid & (body > 0))
            model.geom_rgba[links], model.geom_matid[links] = np.array(_SHAPES)[body[links] % 2], -1
        shown |= solid & ~np.isin(body, body[shown])  # a link with nothing else to show
        self._shown = np.setdiff1d(np.flatnonzero(shown), self._obstacles).astype(int)
        self._casters = np.flatnonzero(solid | shown & ~np.isin(body, body[solid]))
        # The model's own floor is drawn only where the table does not stand in for it.
        mujoco.mj_kinematics(model, self.data)
        floor = cell.scene.table & (self.data.geom_xmat[:, 8] > 0.999)
        shown |= ~finite & ~floor & np.isin(range(model.ngeom), self._pairs)
        model.geom_group[:], model.site_group[:] = np.where(shown, 0, _HIDDEN), _HIDDEN

    def pose(self, q: Array, moved: dict[int, Array] | None = None) -> Array:
        """Move the arm, and any obstacles by their index, and return the tool's position."""
        self.data.qpos[:] = q
        mujoco.mj_kinematics(self.model, self.data)
        for index, position in (moved or {}).items():
            self.data.geom_xpos[self._obstacles[index]] = position
        return self.data.site_xpos[self.cell.site].copy()

    def closest(self, cutoff: float, only: int | None = None) -> tuple[float, Sequence[int], Array]:
        """Return the clearance, geoms and nearest points of the closest pair, or of one pair."""
        ends, margins = np.zeros(6), self.cell.margins.tolist()

        def clearance(k: int) -> float:
            (a, b), far = self._pairs[k], cutoff + margins[k]
            distance = mujoco.mj_geomDistance(self.model, self.data, a, b, far, ends)
            return distance - margins[k] if distance < far else cutoff

        k = min(range(len(margins)), key=clearance, default=None) if only is None else only
        if k is None or (least := clearance(k)) >= cutoff:
            return cutoff, (), ends.reshape(2, 3)
        return least, self._pairs[k], ends.reshape(2, 3)

    def aim(self, poses: Array, marks: Array, size: tuple[int, int], view: View | None) -> None:
        """Frame the arm in all these poses, the obstacles and the marks, and lay the table."""
        marks = marks if len(marks) else self.cell.scene.waypoints
        seen, tool = [marks + 0.03, marks - 0.03], []
        for q in poses[:: 1 + len(poses) // 200]:
            tool.append(self.pose(q))
            seen += [tool[-1][None], corners(self.model, self.data, self._shown)]
        around = corners(self.model, self.data, self._obstacles)
        if not (table := self.cell.scene.table):  # furniture may reach far beyond the work
            work = np.vstack(seen)
            around = around.clip(work.min(axis=0) - _BORDER, work.max(axis=0) + _BORDER)
        points = np.vstack([*seen, around])
        self.camera = camera = frame(points, size, *self._best_angles(marks), view)
        ahead = forward(camera.azimuth, camera.elevation)
        wanted = marks[:20] if table else np.vstack([marks[:20], tool[:: 1 + len(tool) // 20]])
        self._see_through(wanted, camera.lookat - camera.distance * ahead)
        # The sun stands high, behind the camera's left shoulder.
        sun = self.model.light("cell/sun").dir = forward(self.camera.azimuth - 50, -72)
        mujoco.mj_camlight(self.model, self.data)
        self._flatten = np.eye(3) - np.outer(sun / sun[2], (0, 0, 1))
        ground = np.vstack([points, points @ self._flatten.T])[:, :2]
        low, high = ground.min(axis=0), ground.max(axis=0)
        self.table = np.r_[(high - low) / 2 + 0.06, 0.02], np.r_[(low + high) / 2, -0.02]
        self.model.stat.extent = self.camera.distance  # which sets the clipping planes
        self.model.vis.map.znear, self.model.vis.map.zfar = 0.1, 20

    def coarsen(self, size: tuple[int, int]) -> None:
        """Drop detail that is finer than a pixel from the meshes that are only for show.

        Without a GPU, most of a frame's time goes on those triangles. Call this after `aim`.
        """
        model, meshed = self.model, self.model.geom_type == GEOM.mjGEOM_MESH.value
        measured = np.isin(range(model.ngeom), self._pairs)
        pixel = 2 * self.camera.distance * np.tan(np.radians(FIELD_OF_VIEW / 2)) / size[1]
        for mesh in np.setdiff1d(model.geom_dataid[meshed], model.geom_dataid[meshed & measured]):
            coarsen_in_place(model, mesh, pixel)

    def _best_angles(self, marks: Array) -> tuple[float, float]:
        """Face the robot across its work, from wherever the obstacles hide the fewest marks.

        With no table the work is in furniture that faces the robot, so look from the side.
        """
        x, y, _ = self.data.xanchor[self.cell.free[0]] - marks.mean(axis=0)
        facing, obstacles = np.degrees(np.arctan2(y, x)), self.cell.scene.obstacles[:50]

        def hidden(angles: tuple[float, float]) -> int:
            rays = marks[:10, None] - np.arange(0.03, 0.6, 0.02)[:, None] * forward(*angles)
            return sum(int((o.distance(rays) < 0.025).any(axis=1).sum()) for o in obstacles)

        across, aside = ((-32, -40, -48), (15, 0, -15, 30, -30)), ((-18,), (120, -120))
        choices = itertools.product(*(across if self.cell.scene.table else aside))
        return min(((facing + turn, elevation) for elevation, turn in choices), key=hidden)

    def _see_through(self, marks: Array, eye: Array) -> None:
        """Turn to glass each obstacle that stands between the camera and a mark."""
        model, data = self.model, self.data
        for g, mark in itertools.product(self._obstacles, marks):
            shape = data.geom_xpos[g], data.geom_xmat[g], model.geom_size[g]
            if 0 <= mujoco.mju_rayGeom(*shape, eye, mark - eye, model.geom_type[g]) < 1:
                model.geom_rgba[g, 3] = _GLASS

    def draw(
        self,
        canvas: Canvas,
        waypoints: Array,
        goal: int | None,
        samples: Any = None,
        mean: Any = None,
        trace: Any = None,
        touching: Sequence[int] = (),
        dots: Sequence[Array] = (),
    ) -> None:
        """Begin a picture of the present pose. Waypoints before ``goal`` are drawn as done."""
        canvas.option.flags[mujoco.mjtVisFlag.mjVIS_CONVEXHULL] = self._shapes
        canvas.begin(self.data, self.camera)
        body = self.model.geom_bodyid
        for geom in canvas.scene.geoms[: canvas.scene.ngeom if len(touching) else 0]:
            if geom.objtype == mujoco.mjtObj.mjOBJ_GEOM and (
                geom.objid in touching or 0 < body[geom.objid] in body[list(touching)]
            ):
                geom.rgba[:], geom.emission = RED, 0.2
        scene = self.cell.scene
        if scene.table:
            self._draw_table(canvas)
        radius = self.waypoint_radius
        for i, point in enumerate(waypoints):
            done = goal is not None and i < goal
            ball = canvas.ball(point, radius * (0.6 if done else 1), GREEN)
            ball.emission, ball.specular = 0.35 if i == goal else 0.1, 0.5
            if scene.table:
                self._shadow(canvas, GEOM.mjGEOM_SPHERE, ball.size, point, np.eye(3))
            if 1 < len(waypoints) <= 20:
                canvas.label(point, str(i + 1))
        if trace is not None:
            canvas.line(trace[:: -(1 + len(trace) // 600)], 2, TRACE)
        # Plans and dots are slid a little along the lines of sight, so that nothing buries them.
        eye = mujoco.mjv_averageCamera(*canvas.scene.camera).pos
        for dot in dots:
            canvas.ball(dot + 0.06 * (eye - dot), 0.01, RED)
        if scene.orientations is not None:
            site = self.cell.site
            frames = [(self.data.site_xpos[site], self.data.site_xmat[site].reshape(3, 3), 1.5)]
            goals = zip(waypoints, rotation(scene.orientations).as_matrix(), strict=False)
            frames += [(*pose, 3.5) for i, pose in enumerate(goals) if goal in (None, i)]
            for origin, turn, width in frames:
                for axis, colour in zip(turn.T, _AXES, strict=True):
                    ends = origin + np.outer((0, 0.035 * self.camera.distance), axis)
                    canvas.line(ends + 0.03 * (eye - ends), width, colour)
        collapsed = True
        if samples is not None and samples.size:
            # A collapsed ensemble is drawn wide, or its mean would cover it, and the reverse.
            collapsed = np.ptp(samples, axis=0).max() < 0.004 * self.camera.distance
            for path in samples[:100]:
                canvas.line(path + 0.04 * (eye - path), 4.5 if collapsed else 1, RED)
        if mean is not None:
            canvas.line(mean + 0.1 * (eye - mean), 2 if collapsed else 3.5, BLACK)

    def _draw_table(self, canvas: Canvas) -> None:
        model, data, (half, centre) = self.model, self.data, self.table
        canvas.add(GEOM.mjGEOM_BOX, half, centre, TABLE)
        for g in self._casters:
            pose = data.geom_xpos[g], data.geom_xmat[g].reshape(3, 3)
            shadow = self._shadow(canvas, model.geom_type[g], model.geom_size[g], *pose)
            if model.geom_type[g] == GEOM.mjGEOM_MESH.value:
                shadow.dataid = 2 * model.geom_dataid[g]

    def _shadow(self, canvas: Canvas, kind: Any, size: Array, pos: Array, mat: Array) -> Any:
        """Squash a copy of a shape onto the table. A shadow map would treble a frame's cost."""
        squash = self._flatten + np.diag([0, 0, 1e-3])
        shadow = canvas.add(int(kind), size, squash @ pos + (0, 0, 5e-4), _SHADOW, squash @ mat)
        # Nearly black but glowing, so that the lights do not pick out its rim.
        shadow.rgba[:3], shadow.emission = shadow.rgba[:3] / 1e3, 1e3
        return shadow
