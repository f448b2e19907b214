"""Plants that have derivatives everywhere."""

import math
from collections.abc import Callable

import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import InputError
from ..problem import Problem
from ._example import Example, posed

_Function = Callable[[Array, Array], Array]


def rk4(rate: _Function, dt: float, substeps: int = 1) -> _Function:
    """Turn ``x' = rate(x, u)`` into a problem's ``dynamics`` by the classical Runge-Kutta method.

    Args:
        rate: Maps ``x[..., n], u[..., m]`` to the state's rate of change, ``[..., n]``.
        dt: The seconds that one step lasts, with the input held.
        substeps: How many Runge-Kutta steps make one step.
    """
    if not callable(rate):
        raise InputError(f"rate must be a function, got {rate!r:.80}")
    h = _checks.number("dt", dt, 0, above=True) / _checks.integer("substeps", substeps, 1)

    def dynamics(x: Array, u: Array) -> Array:
        for _ in range(substeps):
            k1 = rate(x, u)
            k2 = rate(x + h / 2 * k1, u)
            k3 = rate(x + h / 2 * k2, u)
            k4 = rate(x + h * k3, u)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        return x

    return dynamics


def vehicle(horizon: int = 20, obstacle: tuple[float, float, float] = (2.0, -0.2, 0.6)) -> Example:
    """A planar vehicle that must drive from the origin to (4, 0) without entering a disc.

    The state is its position and heading, and the input its speed (at most 1.5 m/s) and rate of
    turn (at most 2 rad/s). The one constraint is the depth inside the disc, in metres.

    Args:
        horizon: The number of steps, of 0.2 s each.
        obstacle: The disc's centre and radius, ``(x, y, radius)``.
    """
    dt, (centre_x, centre_y, radius) = 0.2, obstacle

    def dynamics(x: Array, u: Array) -> Array:
        heading, speed, turn = x[..., 2], u[..., 0], u[..., 1]
        return x + dt * np.stack([speed * np.cos(heading), speed * np.sin(heading), turn], axis=-1)

    def depth(x: Array) -> Array:
        return radius - np.sqrt((x[..., :1] - centre_x) ** 2 + (x[..., 1:2] - centre_y) ** 2)

    problem = Problem(
        dynamics=dynamics,
        horizon=horizon,
        reference=[4.0, 0.0, 0.0],
        state_weight=[0.1, 0.1, 0.0],
        terminal_weight=[20.0, 20.0, 0.0],
        input_weight=[1.0, 1.0],
        state_constraints=depth,
        input_bounds=([-1.5, -2.0], [1.5, 2.0]),
    )
    return Example(problem, np.zeros(3), dt, obstacle=obstacle)


def cart_pole(horizon: int = 20, track: float = 0.35) -> Example:
    """A cart that must catch a pole leaning by 0.3 rad without leaving its track.

    The state is the cart's position, the pole's angle from upright, and their rates. The input
    is a force of at most 20 N. The cart weighs 1 kg; the pole is 0.2 kg at the end of 0.5 m.

    Args:
        horizon: The number of steps, of 0.05 s each.
        track: How far the cart may go to either side, in metres.
    """
    dt, cart, bob, length, gravity = 0.05, 1.0, 0.2, 0.5, 9.81

    def dynamics(x: Array, u: Array) -> Array:
        sin, cos, spin = np.sin(x[..., 1]), np.cos(x[..., 1]), x[..., 3]
        push = (u[..., 0] + bob * sin * (length * spin**2 - gravity * cos)) / (cart + bob * sin**2)
        rates = x[..., 2:] + dt * np.stack([push, (gravity * sin - push * cos) / length], axis=-1)
        return np.concatenate([x[..., :2] + dt * rates, rates], axis=-1)

    problem = Problem(
        dynamics=dynamics,
        horizon=horizon,
        reference=np.zeros(4),
        state_weight=[1.0, 10.0, 0.1, 0.1],
        terminal_weight=[10.0, 100.0, 1.0, 1.0],
        input_weight=[0.05],
        state_constraints=lambda x: np.stack([x[..., 0] - track, -x[..., 0] - track], axis=-1),
        input_bounds=(-20.0, 20.0),
    )
    return Example(problem, np.array([0.0, 0.3, 0.0, 0.0]), dt)


def linear_mpc(horizon: int = 20) -> Example:
    """A unit mass that must move 3 m, with at most 1 N of force and 0.9 m/s of speed.

    Args:
        horizon: The number of steps, of 0.2 s each.
    """
    dt = 0.2
    A, B = np.array([[1.0, dt], [0.0, 1.0]]), np.array([[dt**2 / 2], [dt]])
    problem = Problem(
        dynamics=lambda x, u: x @ A.T + u @ B.T,
        horizon=horizon,
        reference=[3.0, 0.0],
        state_weight=[1.0, 0.1],
        terminal_weight=[10.0, 10.0],
        input_weight=[0.1],
        state_constraints=lambda x: np.stack([x[..., 1] - 0.9, -x[..., 1] - 0.9], axis=-1),
        input_bounds=(-1.0, 1.0),
    )
    return Example(problem, np.zeros(2), dt)


def pendulum() -> Example:
    """A hanging pendulum that must swing up in 3 s, with too little torque to go straight there.

    The state is its angle from hanging and its rate, and the input a torque of at most 3 N m.
    The plant is RobotZoo.jl's pendulum, and the task that of ``problems/pendulum.jl`` in
    Altro.jl, which demands the goal exactly where this keeps only the terminal weight.
    """
    dt, length, damping, gravity = 0.06, 0.5, 0.1, 9.81

    def rate(x: Array, u: Array) -> Array:
        angle, speed, torque = x[..., 0], x[..., 1], u[..., 0]
        acceleration = (torque - damping * speed) / length**2 - gravity / length * np.sin(angle)
        return np.stack([speed, acceleration], axis=-1)

    arguments = dict(
        dynamics=rk4(rate, dt),
        horizon=50,
        reference=[np.pi, 0.0],
        state_weight=1e-3 * dt,
        terminal_weight=1.0,
        input_weight=1e-3 * dt,
        input_bounds=(-3.0, 3.0),
    )
    return posed(arguments, np.zeros(2), dt)


def aircraft(horizon: int = 40) -> Example:
    """The unstable AFTI-16 aircraft, which must pitch up by 10° with at most 0.5° of attack.

    The state is its speed, angle of attack, pitch rate and pitch. The inputs are the elevator and
    the flaperon, each at most 25°. The plant is linear, so the problem is a convex quadratic
    program, but an error grows 1.31-fold at each step. The model is that of Kapasouris, Athans
    and Stein (1990), as given in MathWorks' example "Aircraft with Unstable Poles".

    Args:
        horizon: The number of steps, of 0.05 s each.
    """
    dt, rates = 0.05, np.zeros((6, 6))  # of the state and the two held inputs
    rates[:4] = [
        [-0.0151, -60.5651, 0.0, -32.174, -2.516, -13.136],
        [-0.0001, -1.3411, 0.9929, 0.0, -0.1689, -0.2514],
        [0.00018, 43.2541, -0.86939, 0.0, -17.251, -1.5766],
        [0.0, 0.0, 1.0, 0.0, 0.0, 0.0],
    ]
    series = [np.linalg.matrix_power(dt * rates, k) / math.factorial(k) for k in range(20)]
    columns = np.sum(series, axis=0)[:4].T

    def dynamics(x: Array, u: Array) -> Array:
        # A matrix product would round differently from one batch size to the next.
        terms = [x[..., i, None] * columns[i] for i in range(4)]
        terms += [u[..., i, None] * columns[4 + i] for i in range(2)]
        return sum(terms[1:], terms[0])

    weight = [1e-4, 1e2, 1e-3, 1e2]
    arguments = dict(
        dynamics=dynamics,
        horizon=horizon,
        reference=[0.0, 0.0, 0.0, 10.0],
        state_weight=weight,
        terminal_weight=weight,
        input_weight=[1e-2, 1e-2],
        state_constraints=lambda x: x[..., 1:2] * [1.0, -1.0] - 0.5,
        input_bounds=(-25.0, 25.0),
    )
    return posed(arguments, np.zeros(4), dt)
