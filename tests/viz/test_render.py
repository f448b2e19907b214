"""Pictures and videos, judged by their pixels."""

import os
import subprocess
import sys
from types import SimpleNamespace

import imageio_ffmpeg
import mujoco
import numpy as np
import pytest

from admm_eki_lib import InputError, systems, viz
from admm_eki_lib.arm import Cell, Obstacle, Robot, Scene, load_scene
from admm_eki_lib.viz import _gl
from admm_eki_lib.viz._canvas import Canvas
from admm_eki_lib.viz._stage import Stage

SCENE = load_scene("tabletop")
START = Cell(SCENE).start
SIZE = (320, 240)
PUCK = """<mujoco><worldbody><light pos="0 0 3"/><camera name="top" pos="0 0 4"/>
  <body><joint type="slide" axis="1 0 0"/><geom size="0.1" rgba="1 0 0 1"/><site name="s"/></body>
  <body mocap="true"><geom size="0.1" rgba="0 1 0 1"/></body></worldbody></mujoco>"""


@pytest.fixture(params=["opengl", "plain"])
def back_end(request, monkeypatch):
    if request.param == "plain":
        monkeypatch.setenv("MUJOCO_GL", "off")
        monkeypatch.delenv("ADMM_EKI_REQUIRE_GL", raising=False)
    elif not _gl.use_gl():
        pytest.skip(_gl.advice())


def where(image, channel):
    """The rows and columns of the pixels that are plainly red (0) or green (1)."""
    image = image.astype(int)
    return np.argwhere(image[..., channel] > 50 + 2 * np.delete(image, channel, -1).max(axis=-1))


def decode(video, folder):
    video.save(folder / "a film.mp4")
    reader = imageio_ffmpeg.read_frames(folder / "a film.mp4")
    about = next(reader)
    assert about["codec"] == "h264" and about["pix_fmt"].startswith("yuv420p")
    assert about["duration"] == pytest.approx(video.seconds, abs=0.06)
    return [np.frombuffer(raw, np.uint8).reshape(*video.size[::-1], 3) for raw in reader]


def test_marks_are_drawn_where_they_belong(back_end):
    point = np.array([0.3, 0.3, 0.6])
    view = {"lookat": point, "distance": 1.5, "azimuth": 180, "elevation": -20}
    image = viz.render_pose(SCENE, waypoints=[point], size=SIZE, camera=view)
    assert image.shape == (240, 320, 3) and not len(where(image, 0))
    np.testing.assert_allclose(where(image, 1).mean(axis=0), (120, 160), atol=2)
    samples = np.array([[point + (0, 0.1, z), point + (0, 0.3, z)] for z in (-0.002, 0, 0.002)])  # noqa: RUF005
    red = where(viz.render_pose(SCENE, samples=samples, size=SIZE, camera=view), 0)
    pixels = 120 / np.tan(np.radians(15)) / 1.5  # for each metre, at the point looked at
    ends = red[:, 1].min(), red[:, 1].max()
    np.testing.assert_allclose(ends, (160 + 0.1 * pixels, 160 + 0.3 * pixels), atol=3)


def test_every_waypoint_is_in_view(back_end):
    from scipy.ndimage import label

    green = np.zeros((500, 800), bool)
    green[tuple(where(viz.render_pose(SCENE), 1).T)] = True
    assert (np.bincount(label(green)[0].ravel())[1:] > 40).sum() == 5


def test_coarse_meshes_look_the_same_and_leave_the_next_picture_alone(back_end):
    def picture(coarse):
        stage = Stage(Cell(SCENE))
        stage.aim(START[None], SCENE.waypoints, (480, 400), None)
        if coarse:
            stage.coarsen((480, 400))
        with Canvas(stage.model, (480, 400)) as canvas:
            stage.draw(canvas, SCENE.waypoints, 0)
            return np.array(canvas.finish(), int), stage.model.mesh_facenum.sum()

    (coarse, few), (fine, many) = picture(True), picture(False)
    assert few < many / 2
    assert np.mean(np.abs(coarse - fine).max(axis=-1) > 40) < 0.003


def test_a_contact_between_two_clear_steps_flashes_in_its_own_panel(back_end, tmp_path):
    cell, dip = Cell(SCENE), np.array([0, 0.45, 0.1, 0, 0, 0])
    sweep = np.array([START + dip + (turn, 0, 0, 0, 0, 0) for turn in (-1.9, 1.9)])
    assert min(cell.distances(q).min() for q in sweep) > 0
    runs = [SimpleNamespace(qpos=q, waypoints=SCENE.waypoints) for q in (sweep, [START])]
    frames = decode(viz.render_episodes(cell, runs, titles=["$a_{", "<b>"]), tmp_path)
    red = [where(frame, 0) for frame in frames]
    assert len(red[0]) == 0 and len(red[2]) > 5000 > len(red[-1]) > 0  # a flash, then a mark
    assert all((pixels[:, 1] < 480).all() for pixels in red)


def test_a_moving_obstacle_can_cause_a_contact(tmp_path):
    still = SimpleNamespace(qpos=[START] * 2, waypoints=SCENE.waypoints)
    path = [SCENE.obstacles[2].pos, (-0.13, 0.49, 0.45)]
    frames = decode(viz.render_episodes(SCENE, still, obstacle_paths={2: path}), tmp_path)
    assert len(where(frames[0], 0)) == 0 and len(where(frames[2], 0)) > 5000


@pytest.mark.parametrize("camera", [None, "top"])
def test_any_model_can_be_filmed(back_end, tmp_path, camera):
    model, x = mujoco.MjModel.from_xml_string(PUCK), np.linspace(-0.6, 0.6, 4)[:, None]
    mocap = (x * (-1, 0, 0) + (0, 0.3, 0))[:, None]
    video = viz.render_model(model, x, fps=10, mocap_pos=mocap, camera=camera, trace="s")
    frames = decode(video, tmp_path)
    red, green = ([where(frame, c)[:, 1].mean() for frame in frames] for c in (0, 1))
    assert len(frames) == 4 and (np.diff(red) > 30).all() and (np.diff(green) < -30).all()
    assert model.vis.global_.offwidth == 640  # the caller's model is untouched


def test_an_embedded_video_plays_and_keeps_names_as_text(chromium):
    video = viz.render_model(mujoco.MjModel.from_xml_string(PUCK), np.zeros((10, 1)), fps=10)
    page = chromium.new_page()
    page.set_content(video.embed(caption="<b>bold</b>", alt='a "puck"')._repr_html_())
    page.wait_for_function("document.querySelector('video').duration > 0")
    page.evaluate("document.querySelector('video').play()")
    page.wait_for_function("document.querySelector('video').currentTime > 0")
    assert page.inner_text("figcaption") == "<b>bold</b>"
    assert page.get_attribute("video", "aria-label") == 'a "puck"'
    page.close()


@pytest.mark.parametrize(
    ("platform", "wish", "first"),
    [
        ("linux", "", ("egl",)),
        ("darwin", "", ("cgl",)),
        ("win32", "", ("glfw",)),
        ("linux", "osmesa", ("osmesa",)),
        ("linux", "glx", ("glfw",)),
        ("linux", "off", ()),
    ],
)
def test_the_back_end_follows_the_platform_unless_the_user_chose(platform, wish, first):
    found = _gl.candidates(platform, wish)
    assert found[:1] == first and (not wish or found == first)


def run(code, **changes):
    cleared = (
        "MUJOCO_GL",
        "PYOPENGL_PLATFORM",
        "DISPLAY",
        "WAYLAND_DISPLAY",
        "ADMM_EKI_REQUIRE_GL",
    )
    env = {key: value for key, value in os.environ.items() if key not in cleared} | changes
    start = "import os, mujoco; from admm_eki_lib import arm, viz; s = arm.load_scene('traps');"
    command = [sys.executable, "-W", "error::DeprecationWarning", "-c", start + code]
    return subprocess.run(command, env=env, capture_output=True, encoding="utf-8", timeout=300)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can be without a display")
def test_rendering_is_headless_even_if_mujoco_was_imported_first():
    if not _gl.use_gl():
        pytest.skip(_gl.advice())
    done = run("viz.render_pose(s); assert 'MUJOCO_GL' not in os.environ", ADMM_EKI_REQUIRE_GL="1")
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can be without a display")
def test_a_broken_back_end_gives_a_drawing_or_if_required_an_error():
    code = (
        "print(viz.render_pose(s).shape); os.environ['ADMM_EKI_REQUIRE_GL'] = '1';"
        "viz.render_pose(s)"
    )
    done = run(code, MUJOCO_GL="glfw")  # which needs a display
    assert done.stdout.strip() == "(500, 800, 3)"
    assert "no OpenGL [glfw:" in done.stderr and "apt-get install libegl1" in done.stderr


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: viz.render_pose(SCENE, [0, 0]), r"q must have shape \(6,\)"),
        (lambda: viz.render_pose(SCENE, samples=np.zeros((4, 3))), "samples must have shape"),
        (lambda: viz.render_pose(SCENE, camera={"azimut": 1}), "azimut"),
        (lambda: viz.render_pose(SCENE, size=(10**5, 100)), "width"),
        (lambda: viz.render_pose("tabletop"), "scene must be a Scene"),
        (lambda: viz.render_episodes(SCENE, []), "from 1 to 12 panels"),
        (lambda: viz.render_episodes(SCENE, np.zeros((3, 6))), "must have qpos"),
        (lambda: viz.render_model(Cell(SCENE).model, [START], trace="tip"), "no site named 'tip'"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def held(example, u, steps):
    """The states and inputs of a run with one input held."""
    states = [example.start]
    for _ in range(steps):
        states.append(example.problem.dynamics(states[-1], u))
    return np.array(states), np.tile(u, (steps, 1))


def purple(image):
    red, green, blue = np.moveaxis(image.astype(int), -1, 0)
    return np.argwhere((red > green + 30) & (blue > red + 25))


def test_a_contact_and_a_broken_constraint_show_only_where_they_happen(back_end, tmp_path):
    example = systems.pusher()
    colours = example.model.geom_rgba.copy()
    runs = {"still": held(example, [0.0, 0.0], 2), "pushing": held(example, [0.25, 0.02], 20)}
    assert example.problem.state_constraints(runs["pushing"][0][-1]) > 0.01
    video = viz.render_contacts(example, runs, speed=20)
    first, _, last = decode(video, tmp_path)
    still, pushing = np.hsplit(last, 2)
    assert not len(purple(first)) and not len(purple(still)) and len(purple(pushing)) > 20
    assert len(where(pushing, 0)) > len(where(still, 0)) + 1000
    assert where(still, 1)[:, 1].min() > purple(pushing)[:, 1].max()  # the goal lies ahead
    np.testing.assert_array_equal(example.model.geom_rgba, colours)


def test_the_ground_pushes_the_hopper_up(back_end, tmp_path):
    example = systems.hopper()
    video = viz.render_contacts(example, {"": held(example, np.zeros(3), 5)}, speed=5)
    image = decode(video, tmp_path)[-1]
    (top, _), (bottom, _) = purple(image).min(axis=0), purple(image).max(axis=0)
    band = np.flatnonzero(image[:, 40, 1] > image[:, 40, 0].astype(int) + 15)
    assert band.max() < top < bottom - 40 and bottom > 0.8 * len(image)


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"example": systems.dead_zone()}, "MuJoCo model"),
        ({"runs": np.zeros((3, 10))}, "dict"),
        ({"runs": {}}, "panels"),
        ({"runs": {"a": np.zeros((3, 10))}}, "pair"),
        ({"runs": {"a": (np.zeros((2, 10)), np.zeros((2, 2)))}}, r"states of 'a'.*\(3, 10\)"),
        ({"runs": {"a": (np.zeros((1, 10)), np.zeros((0, 2)))}}, "at least one step"),
        ({"speed": 0}, "speed"),
    ],
)
def test_a_film_of_contacts_refuses_bad_input(change, word):
    good = {"example": systems.pusher(), "runs": {"a": (np.zeros((3, 10)), np.zeros((2, 2)))}}
    with pytest.raises(InputError, match=word):
        viz.render_contacts(**good | change)


def blue(image):
    red, green, blue = np.moveaxis(image.astype(int), -1, 0)
    return np.argwhere(blue > 60 + np.maximum(1.5 * red, 1.3 * green))


@pytest.mark.parametrize(("quat", "up"), [([1, 0, 0, 0], 1), ([0, 1, 0, 0], -1)])
def test_a_goals_axes_point_the_way_of_its_orientation(back_end, quat, up):
    scene = Scene(waypoints=[[3, 0, 1]], orientations=[quat], table=False)
    view = {"lookat": [3, 0, 1], "distance": 1, "azimuth": 90, "elevation": 0}
    image = viz.render_pose(scene, size=(480, 360), camera=view)
    (z_row, z_column), (x_row, x_column) = blue(image).mean(0), where(image, 0).mean(0)
    assert up * (180 - z_row) > 8 and abs(z_column - 240) < 2
    assert x_column > 248 and abs(x_row - 180) < 2


def test_a_scene_without_a_table_has_none_and_no_shadows(back_end):
    view = {"lookat": [0.5, 0, 0], "distance": 0.5, "elevation": -90}
    ball = Obstacle("sphere", [0.55, 0, 1.5], [0.05])  # above the camera
    laid, bare = (
        viz.render_pose(
            Scene(waypoints=[[1, 0, 2]], obstacles=[ball], table=table), size=SIZE, camera=view
        )[:120]
        for table in (True, False)
    )
    assert laid.min(axis=2).mean() < 240 and bare.min() == 255


def test_a_waypoint_in_a_closed_box_can_be_seen(back_end):
    box = Obstacle("box", [0.6, 0, 0.3], [0.1, 0.1, 0.1])
    image = viz.render_pose(Scene(waypoints=[box.pos], obstacles=[box], tolerance=0.04), size=SIZE)
    red, green, _ = np.moveaxis(image.astype(int), -1, 0)
    assert (green > red + 40).sum() > 50


def pointer(folder, world="", **changes):
    """A bar that turns about z, in a model of two files."""
    (folder / "world.xml").write_text(f"<mujoco><site/>{world}</mujoco>", encoding="utf-8")
    (folder / "arm.xml").write_text(
        '<mujoco><worldbody><include file="world.xml"/><body pos="0 0 .2"><joint axis="0 0 1"/>'
        '<geom size=".002" pos="1 0 0"/><site name="tip" pos="1 0 0"/></body></worldbody></mujoco>',
        encoding="utf-8",
    )
    return Scene(robot=Robot(folder / "arm.xml", "tip", [0]), waypoints=[[0, 1, 0.2]], **changes)


def test_an_edited_model_is_drawn_as_it_now_is(tmp_path):
    post = '<geom size=".2" pos=".5 .5 .2" rgba="{} 1"/>'
    stale = Cell(pointer(tmp_path, post.format("0 1 1")))
    for rgb, red in (("0 0 1", False), ("1 0 0", True)):
        image = viz.render_pose(pointer(tmp_path, post.format(rgb)), size=SIZE)
        assert (len(where(image, 0)) > 500) == red
    with pytest.raises(InputError, match="has changed"):
        viz.render_pose(stale)


@pytest.mark.parametrize(("y", "margin"), [(0, 0), (0.2, 0.12)], ids=["thin", "margin"])
def test_a_video_flashes_wherever_the_verdict_finds_a_collision(tmp_path, y, margin):
    plate = f'<geom type="box" size=".1 .0005 .1" pos="1 {y} .2" margin="{margin}"/>'
    scene = pointer(tmp_path, plate)
    sweep = SimpleNamespace(qpos=[[-0.09], [0.11]], waypoints=scene.waypoints)
    frames = decode(viz.render_episodes(scene, sweep), tmp_path)
    assert len(where(frames[0], 0)) == 0 and len(where(frames[2], 0)) > 5000
