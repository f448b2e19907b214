"""Videos of benchmark episodes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw

from .._checks import Array, integer, number
from .._errors import InputError
from ..arm import Cell, Scene
from ..arm.cell import CONTACT
from ..arm.distance import SAMPLES, replay
from ._camera import View
from ._canvas import Canvas, write
from ._render import as_cell, shaped
from ._stage import Stage
from ._style import LABELS
from ._video import Video, encode, panel_size

STEPS_A_SECOND = 10
_FPS = 20
_FLASH = 7  # frames for which a contact stays red, so that it flashes under three times a second


def render_episodes(
    scene: Scene | Cell,
    episodes: Any,
    *,
    titles: Sequence[str] | None = None,
    steps: tuple[int, int] | None = None,
    seconds: float = 10,
    camera: View | None = None,
    obstacle_paths: Mapping[int, ArrayLike] | None = None,
) -> Video:
    """Film episodes side by side, in step with one another.

    Waypoints are green and the tool's trace is blue. An episode run with ``record=True`` also
    shows its sampled rollouts in red and their mean in black. Parts that collide, at a step or
    between two, flash red and leave a red dot. Orientations and obstacles that would hide a
    waypoint are drawn as by :func:`render_pose`.

    Args:
        scene: The scene, or its cell.
        episodes: One episode or up to twelve. Each needs ``qpos``, shape (T + 1, nq), and
            ``waypoints``, shape (W, 3), as attributes.
        titles: One for each episode, as plain text; by default the controllers' names.
        steps: The first and last step to show; by default all.
        seconds: The longest that the motion may last. It plays at ten steps a second, or
            faster if it would not fit. The last frame is then held for a second.
        camera: Changes to the automatic view, as for :func:`render_pose`.
        obstacle_paths: For obstacles that move, their centres at each step, shape (T + 1, 3),
            by their index in ``scene.obstacles``.
    """
    cell = as_cell(scene)
    episodes = list(episodes) if isinstance(episodes, Sequence) else [episodes]
    size = panel_size(len(episodes))
    if not all(hasattr(e, "qpos") and hasattr(e, "waypoints") for e in episodes):
        raise InputError("episodes must have qpos and waypoints, as run_episode returns them")
    if titles is None:
        names = [getattr(episode, "controller", "") for episode in episodes]
        titles = [LABELS.get(name, name) for name in names]
    titles = [titles] if isinstance(titles, str) else titles
    if len(titles) != len(episodes):
        raise InputError(f"titles has {len(titles)} entries for {len(episodes)} episodes")
    moving = {
        integer("an index in obstacle_paths", i, 0, len(cell.scene.obstacles) - 1): shaped(
            "obstacle_paths", path, "T", 3
        )
        for i, path in (obstacle_paths or {}).items()
    }
    stage = Stage(cell)
    replays = [_Replay(stage, episode, moving) for episode in episodes]
    longest = max(r.last for r in replays)
    first, last = (0, longest) if steps is None else steps
    first = integer("the first of steps", first, 0, longest)
    last = min(integer("the last of steps", last, first), longest)
    seconds = number("seconds", seconds, 0, 600, above=True)
    count = min(_FPS * (last - first) // STEPS_A_SECOND, math.ceil(_FPS * seconds))
    times = np.linspace(first, last, count + 1)
    poses = np.vstack([r.qpos[min(first, r.last) : last + 1] for r in replays])
    stage.aim(poses, np.vstack([replays[0].waypoints, *moving.values()]), size, camera)
    stage.coarsen(size)
    with Canvas(stage.model, size) as canvas:
        panels = [r.frames(canvas, str(t), times) for r, t in zip(replays, titles, strict=True)]
        return encode(zip(*panels, strict=True), _FPS, poster=count * 3 // 5)


class _Replay:
    """One episode's panel."""

    def __init__(self, stage: Stage, episode: Any, moving: dict[int, Array]) -> None:
        self.stage, self.moving = stage, moving
        self.qpos = shaped("qpos", episode.qpos, "T", len(stage.cell.start))
        self.waypoints = shaped("waypoints", episode.waypoints, "W", 3)
        self.samples, self.means = (
            getattr(episode, "samples", None),
            getattr(episode, "means", None),
        )
        self.last = len(self.qpos) - 1
        if self.last < 0:
            raise InputError("qpos must have at least one row")
        self.tool = np.array([stage.pose(q) for q in self.qpos])
        self.reached = stage.cell.progress(self.qpos, self.waypoints)

    def _pose(self, time: float) -> Array:
        moved = {index: _at(path, time) for index, path in self.moving.items()}
        return self.stage.pose(_at(self.qpos, time), moved)

    def _suspects(self, first: int, last: int) -> Array:
        """Return the times at which the benchmark's verdict finds a collision in these steps.

        It knows only a still cell, so where obstacles move, all its regular samples are returned.
        """
        samples = first + np.arange(SAMPLES * (last - first) + 1) / SAMPLES
        if self.moving:
            return samples
        _, clearance, hidden = replay(self.stage.cell, self.qpos[first : last + 1])
        return np.r_[samples[clearance < CONTACT], [first + time for time, _ in hidden]]

    def _deepest(self, times: Array) -> tuple[float, Sequence[int], Array]:
        """Return the worst overlap at any of these times."""
        found: list[tuple[float, Sequence[int], Array]] = [(0.0, (), np.zeros((2, 3)))]
        for time in times:
            self._pose(time)
            found.append(self.stage.closest(0.0))
        return min(found, key=lambda contact: contact[0])

    def frames(self, canvas: Canvas, title: str, times: Array) -> Iterator[Image.Image]:
        """Yield a picture for each time, and a second more of the last."""
        dots: list[Array] = []
        touching: Sequence[int] = ()
        before, flash, worst, drawn = min(times[0], self.last), 0, 0.0, None
        suspects = self._suspects(int(before), min(int(times[-1]), self.last))
        for frame, time in enumerate(np.minimum([*times, *[times[-1]] * _FPS], self.last)):
            flash = max(flash - 1, 0)
            if time > before or frame == 0:
                depth, pair, ends = self._deepest(
                    suspects[(before <= suspects) & (suspects <= time)]
                )
                if depth < CONTACT:
                    flash, touching, worst = _FLASH, pair, min(worst, depth)
                    dots.append(ends.mean(axis=0))
            before = time
            if drawn != (time, flash > 0):
                drawn = time, flash > 0
                image = self._draw(canvas, time, touching if flash else (), dots)
                self._caption(image, title, int(time), worst, flash > 0)
            yield image

    def _draw(
        self, canvas: Canvas, time: float, touching: Sequence[int], dots: list[Array]
    ) -> Image.Image:
        step = int(time)
        trace = np.vstack([self.tool[: step + 1], self._pose(time)])
        samples, mean = (
            np.asarray(record[step], float) if record is not None and step < len(record) else None
            for record in (self.samples, self.means)
        )
        goal = self.reached[step]
        self.stage.draw(canvas, self.waypoints, goal, samples, mean, trace, touching, dots)
        return canvas.finish()

    def _caption(self, image: Image.Image, title: str, step: int, worst: float, hit: bool) -> None:
        width, height = image.size
        write(image, (12, 8), " ".join(title.split())[:80], 20)
        write(image, (12, 36), f"step {step}", 15)
        write(image, (12, 56), f"reached {self.reached[step]} of {len(self.waypoints)}", 15)
        if worst < 0:
            depth = f"{-1e3 * worst:.{1 if worst < -1e-4 else 2}f}"
            write(image, (width - 12, 36), f"deepest contact\n{depth} mm", 15, "#c00000", "ra")
        if hit:
            ImageDraw.Draw(image).rectangle((0, 0, width - 1, height - 1), None, "#e00000", 6)


def _at(rows: Array, time: float) -> Array:
    """Interpolate between rows, waiting at the last."""
    a, b = rows[min(int(time), len(rows) - 1)], rows[min(int(time) + 1, len(rows) - 1)]
    return a + time % 1 * (b - a)
