"""An episode in three dimensions, as HTML that needs neither a kernel nor a network."""

import base64
import dataclasses
import gzip
import json
import uuid
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import to_hex
from scipy.spatial.transform import Rotation

from .._checks import Array, integer
from .._errors import InputError
from ..arm import Cell, Scene
from ..arm.cell import CONTACT
from ._camera import FIELD_OF_VIEW, View, forward
from ._html import with_maths
from ._render import as_cell, shaped
from ._replay import STEPS_A_SECOND, render_episodes
from ._shapes import box, triangles
from ._stage import GREEN, RED, TABLE, TRACE, Stage
from ._video import Video, panel_size, video_element

_UNIT = 1e-4  # m; vertices and paths are stored as whole numbers of these
_MOST_ROLLOUTS = 100
_BUTTON = (
    "min-width:2.5em;height:2.5em;padding:0 .6em;border:1px solid #888;border-radius:4px;"
    "background:none;color:inherit;font:inherit;cursor:pointer"
)
_CAMERA_BUTTONS = ("+", "Zoom in", "+"), ("-", "Zoom out", "−"), ("Home", "Reset the view", "Reset")


@dataclasses.dataclass(frozen=True, repr=False)
class EpisodeView:
    """What :func:`view_episode` returns. As the last line of a notebook cell it shows itself."""

    _packed: str
    _steps: tuple[int, int]  # the one that is shown first, and the last
    _video: Video

    def save(self, path: str | Path) -> None:
        """Write a web page that holds all that it needs."""
        page = (
            '<!doctype html><html lang="en"><meta charset="utf-8"><title>An episode</title>'
            '<meta name="viewport" content="width=device-width">'
            '<body style="font-family:sans-serif;max-width:60em;margin:auto">'
        )
        try:
            Path(path).write_text(page + self._repr_html_(), encoding="utf-8")
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None

    def __repr__(self) -> str:
        return f"<3-D view: {self._video.alt}>"

    def _repr_html_(self) -> str:
        name, video, (first, last) = f"view-{uuid.uuid4().hex}", self._video, self._steps
        web = files(__package__) / "web"
        code = [(web / file).read_text(encoding="utf-8") for file in ("three.min.js", "viewer.js")]
        buttons = "".join(
            f'<button type="button" data-key="{key}" aria-label="{label}" style="{_BUTTON}">'
            f"{text}</button>"
            for key, label, text in _CAMERA_BUTTONS
        )
        # The video shows until the script has found WebGL, and so wherever scripts are not run.
        return (
            f'<figure class="video" id="{name}">{video_element(video)}'
            '<div class="view3d" style="display:none">'
            f'<canvas tabindex="0" role="img" aria-label="{escape(video.alt)} The arrow keys turn '
            'it." style="display:block;width:100%;cursor:grab;border-radius:4px"></canvas>'
            '<div style="display:flex;flex-wrap:wrap;align-items:center;gap:.4em;margin:.4em 0">'
            f'<button type="button" class="play" style="{_BUTTON};width:4.5em">Play</button>'
            f'<input type="range" min="0" max="{last}" value="{first}" aria-label="Step" '
            f'autocomplete="off" style="flex:1 1 5em;min-width:0;height:2.5em">{buttons}</div>'
            '<output style="display:block;text-align:left"></output>'
            '<small style="display:block;text-align:left">Drag to turn. Pinch, or click and then '
            "scroll, to zoom.</small></div>"
            f"<figcaption>{with_maths(video.caption)}</figcaption></figure>"
            f"<script>(() => {{{''.join(code)}\n"
            f'start(document.getElementById("{name}"), "{self._packed}");}})()</script>'
        )


def view_episode(
    scene: Scene | Cell,
    episode: Any,
    *,
    caption: str = "",
    alt: str = "A robot arm moves among obstacles.",
    start: int = 0,
    camera: View | None = None,
    video: Video | None = None,
) -> EpisodeView:
    """Show an episode in three dimensions, to be turned, zoomed and stepped through.

    The colours are those of :func:`render_episodes`: an episode run with ``record=True`` shows its
    first hundred sampled rollouts in red, and their mean in black. The two parts that overlap most
    at a step are red too, but a collision between two steps is shown only by the video.

    Args:
        scene: The scene, or its cell.
        episode: One episode, with ``qpos``, shape (T + 1, nq), and ``waypoints``, shape (W, 3).
        caption: The text below the view, which may hold ``$...$`` formulas.
        alt: A description for readers who cannot see it.
        start: The step that is shown first.
        camera: Changes to the first view, as for :func:`render_pose`.
        video: What a browser without WebGL shows instead; by default a film of the episode.

    Returns:
        An object that a notebook shows, and whose ``save(path)`` writes it as one HTML file. It
        takes about 2 MB, and needs neither a kernel nor a network.
    """
    cell = as_cell(scene)
    if not (hasattr(episode, "qpos") and hasattr(episode, "waypoints")):
        raise InputError("episode must have qpos and waypoints, as run_episode returns them")
    if not isinstance(video, Video | None):
        raise InputError(f"video must be a Video, got {type(video).__name__}")
    qpos = shaped("qpos", episode.qpos, "T", len(cell.start))
    waypoints = shaped("waypoints", episode.waypoints, "W", 3)
    if not len(qpos):
        raise InputError("qpos must have at least one row")
    start = integer("start", start, 0, len(qpos) - 1)

    stage, size = Stage(cell), panel_size(1)
    stage.aim(qpos, waypoints, size, camera)
    geoms, eye = np.flatnonzero(stage.model.geom_group == 0), stage.camera
    data = {
        "unit": _UNIT,
        "rate": STEPS_A_SECOND,
        "colours": {"goal": to_hex(GREEN), "samples": to_hex(RED), "trace": to_hex(TRACE)},
        "waypoints": waypoints.tolist(),
        "radius": stage.waypoint_radius,
        "fov": FIELD_OF_VIEW,
        "aspect": size[0] / size[1],
        "distance": eye.distance,
        "lookat": eye.lookat.tolist(),
        "eye": (eye.lookat - eye.distance * forward(eye.azimuth, eye.elevation)).tolist(),
        "shapes": _shapes(stage, geoms, qpos),
        "steps": _steps(stage, geoms, qpos, waypoints, episode),
    }
    packed = gzip.compress(json.dumps(data, separators=(",", ":")).encode(), 6, mtime=0)
    video = video or render_episodes(cell, [episode], seconds=5, camera=camera)
    return EpisodeView(
        base64.b64encode(packed).decode(),
        (start, len(qpos) - 1),
        video.embed(caption=caption, alt=alt),
    )


def _whole(points: Array) -> list[int]:
    return np.rint(np.ravel(points) / _UNIT).astype(int).tolist()


def _shapes(stage: Stage, geoms: Any, qpos: Array) -> list[dict[str, Any]]:
    """Describe each geom and then the table, with poses as a position and a quaternion."""
    model, data, poses = stage.model, stage.data, []
    for q in qpos:
        stage.pose(q)
        turns = Rotation.from_matrix(data.geom_xmat[geoms].reshape(-1, 3, 3)).as_quat()
        poses.append(np.hstack([data.geom_xpos[geoms], turns]).round(5))
    parts = []
    for geom, path in zip(geoms, np.swapaxes(poses, 0, 1), strict=True):
        material = model.geom_matid[geom]
        colour = model.geom_rgba[geom] if material < 0 else model.mat_rgba[material]
        parts.append((*triangles(model, geom), colour, path if np.ptp(path, 0).any() else path[:1]))
    if stage.cell.scene.table:
        half, centre = stage.table
        parts.append((*box(half), TABLE, np.r_[centre, 0, 0, 0, 1][None]))
    return [
        {
            "vertices": _whole(vertices),
            "faces": faces.ravel().tolist(),
            "colour": to_hex(np.clip(colour, 0, 1), keep_alpha=True),
            "poses": path.tolist(),
        }
        for vertices, faces, colour, path in parts
    ]


def _steps(
    stage: Stage, geoms: Any, qpos: Array, waypoints: Array, episode: Any
) -> list[dict[str, Any]]:
    """Describe what is drawn and written at each step. A failed rollout is left out."""

    def paths(name: str, step: int) -> list[list[int]]:
        record = getattr(episode, name, None)
        if record is None or step >= len(record) or record[step] is None:
            return []
        drawn = np.array(record[step], float, ndmin=3)[:_MOST_ROLLOUTS]
        return [_whole(path) for path in drawn if np.isfinite(path).all()]

    steps, body = [], stage.model.geom_bodyid
    for step, reached in enumerate(stage.cell.progress(qpos, waypoints)):
        tool = stage.pose(qpos[step])
        clearance, pair, _ = stage.closest(1.0)
        hit = list(pair) if clearance < CONTACT else []
        touching = np.isin(geoms, hit) | (body[geoms] > 0) & np.isin(body[geoms], body[hit])
        text = f"step {step}, reached {reached} of {len(waypoints)}"
        text += f", clearance {round(1e3 * clearance)} mm".replace("-", "−") if pair else ""
        steps.append(
            {
                "tool": _whole(tool),
                "reached": reached,
                "touching": np.flatnonzero(touching).tolist(),
                "text": text,
                "samples": paths("samples", step),
                "mean": paths("means", step),
            }
        )
    return steps
