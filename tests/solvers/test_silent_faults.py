"""Inputs that could give a wrong answer with no complaint, in all four controllers."""

import copy
import pickle
import warnings

import numpy as np
import pytest
from scipy.optimize import Bounds
from test_modelling import ALL, cart, drive, pose

from admm_eki_lib import AdmmEkiPlus, CallbackError, DialMpc, InputError, Problem, batched, systems

every = pytest.mark.parametrize("solver", ALL)


def speed_limit(x):
    return x[..., 1:] - 0.5


# Assignments


@every
@pytest.mark.parametrize(
    "change",
    [
        {"input_bounds": (-0.2, 0.2)},
        {"input_bounds": None},
        {"state_weight": [50, 1]},
        {"terminal_weight": 0},
        {"input_weight": 5},
        {"dynamics": lambda x, u: cart(x, -u)},
        {"output": lambda x: 2 * x},
        {"state_constraints": lambda x: np.hstack([x - 0.3, -x - 1])},
        {"state_constraints": None},
        {"input_reference": [0.3]},
        {"input_rate_weight": 2},
        {"input_rate_bounds": (-0.1, 0.1)},
        {"terminal_equalities": lambda x: x[..., 1:]},
        {"angles": [0], "reference": [5, 0]},
    ],
    ids=lambda change: "+".join(change),
)
def test_an_assignment_takes_effect_at_the_next_call(solver, change):
    controller = solver(pose(state_constraints=speed_limit), max_iterations=40)
    controller.step([0, 0])
    for name, value in change.items():
        setattr(controller.problem, name, value)
    fresh, last = pose(**{"state_constraints": speed_limit} | change), controller.last_input
    controller.step([0, 0])
    solution, expected = controller.solution, fresh.rollout([0, 0], controller.plan, last)
    np.testing.assert_allclose(expected.inputs, controller.plan, atol=1e-12)
    assert (solution.cost, solution.violation) == pytest.approx((expected.cost, expected.violation))
    if solver is AdmmEkiPlus:
        other = solver(fresh)
        other.last_input = last
        assert solution.cost == pytest.approx(other.solve([0, 0]).cost, rel=1e-4)


@every
def test_a_change_in_place_takes_effect_too(solver):
    problem = pose(
        input_bounds=([-1], [1]), parameters=[0.0], dynamics=lambda x, u, p: cart(x, u + p)
    )
    controller = solver(problem)
    controller.step([0, 0])
    problem.input_bounds[1][0], problem.state_weight[0], problem.parameters[:] = 0.1, 9, 0.5
    problem.terminal_weight *= 2
    controller.step([0, 0])
    fresh = pose(
        state_weight=[9, 0.1], terminal_weight=[20, 2], dynamics=lambda x, u: cart(x, u + 0.5)
    )
    assert controller.plan.max() <= 0.1
    assert controller.solution.cost == pytest.approx(fresh.rollout([0, 0], controller.plan).cost)


def test_an_assignment_keeps_the_warm_start():
    controller = AdmmEkiPlus(pose(state_constraints=speed_limit))
    controller.step([0, 0])
    cold, controller.problem.state_weight = controller.rollouts, [1.01, 0.1]
    controller.step([0, 0.1])
    assert controller.solution.converged and controller.rollouts - cold < cold / 2


@pytest.mark.parametrize(
    "change",
    [
        {"horizon": 5},
        {"input_weight": [1, 1]},
        {"input_bounds": (1, 0)},
        {"dynamics": None},
        {"reference": [1]},
    ],
    ids=str,
)
def test_an_assignment_that_cannot_work_raises_and_changes_nothing(change):
    problem, plan = pose(), np.ones((20, 1))
    ((name, value),) = change.items()
    with pytest.raises(InputError, match=name):
        setattr(problem, name, value)
    assert problem.rollout([0, 0], plan).cost == pose().rollout([0, 0], plan).cost


def test_a_misspelt_assignment_is_pointed_out():
    with pytest.warns(UserWarning, match="did you mean input_bounds"):
        pose().input_bound = (0, 1)


def test_a_solution_is_that_of_the_problem_as_it_was():
    controller = DialMpc(pose())
    controller.step([0, 0])
    controller.problem.reference[:], controller.problem.state_weight = 100, 7
    assert controller.solution.cost == pytest.approx(pose().rollout([0, 0], controller.plan).cost)


# Units and bounds


@pytest.mark.slow
@every
@pytest.mark.parametrize("bounds", [(-1, 1), None, (0, np.inf)], ids=str)
def test_the_units_of_an_input_make_no_difference(solver, bounds):
    def cost(unit):
        limits = bounds and tuple(b / unit for b in bounds)
        problem = pose(
            dynamics=lambda x, u: cart(x, u * unit),
            input_weight=0.01 * unit**2,
            input_bounds=limits,
        )
        return solver(problem).solve([0, 0]).cost

    close = 1e-6 if solver is AdmmEkiPlus else 0.05
    assert [cost(1e-6), cost(1e-3), cost(1e4)] == pytest.approx([cost(1)] * 3, rel=close)


@pytest.mark.parametrize("unit", [1, 1e3])
def test_a_dead_zone_in_watts_or_kilowatts_is_left(unit):
    def heat(x, u):
        return x + 0.1 * (np.maximum(u * unit - 200, 0) / 2e4 - 0.01 * x)

    heater = Problem(heat, 20, [25], 1, 1, [0], input_bounds=(0, 1e5 / unit))
    assert unit * AdmmEkiPlus(heater).step([0]) == pytest.approx(1e5)


@every
@pytest.mark.parametrize("bound", [1e4, 1e9, 1e20])
def test_huge_bounds_mean_no_bounds(solver, bound):
    free, huge = (solver(pose(input_bounds=b)).solve([0, 0]).cost for b in (None, (-bound, bound)))
    assert huge == pytest.approx(free, rel=0.05)


def bounded(bounds, inputs):
    return Problem(np.add, 3, np.ones(inputs), 1, 1, 0.1, input_bounds=bounds)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("bounds", "low", "high"),
    [
        ([(-1, 2)], [-1], [2]),
        ([(-1, 1), (-1, 1)], [-1, -1], [1, 1]),
        ([(-1, 1), (-2, 2)], [-1, -2], [1, 2]),
        ([(0, None), (None, 1), (2, 3)], [0, -np.inf, 2], [np.inf, 1, 3]),
        (np.array([[0, 1], [2, 3], [4, 5]]), [0, 2, 4], [1, 3, 5]),
        (Bounds([-1, 1], [0, 2]), [-1, 1], [0, 2]),
        (([-1, 1], [0, 2]), [-1, 1], [0, 2]),
        (((-1, -2), (1, 2)), [-1, -2], [1, 2]),
        ((None, [1, 2]), [-np.inf] * 2, [1, 2]),
    ],
    ids=str,
)
def test_bounds_are_read_as_they_were_meant(bounds, low, high):
    problem = bounded(bounds, len(low))
    np.testing.assert_array_equal([problem.low, problem.high], [low, high])
    assert AdmmEkiPlus(problem).step(np.zeros(len(low))).shape == (len(low),)


@pytest.mark.parametrize(
    "bounds", [[(-1, 1), (0, 2)], [[-1, 1], [0, 2]], ([-1, 1], [-1, 1])], ids=str
)
def test_bounds_that_read_both_ways_are_called_ambiguous(bounds):
    with pytest.warns(UserWarning, match="input_bounds is ambiguous") as caught:
        assert list(bounded(bounds, 2).low) == [-1, 1]
    assert caught[0].filename == __file__


@every
@pytest.mark.parametrize("weight", [1, [1]])
def test_a_flat_reference_for_one_output_is_a_trajectory(solver, weight):
    ramp, plan = np.linspace(0, 1, 21), np.ones((20, 1))
    flat, column = (
        pose(output=lambda x: x[..., :1], reference=z, state_weight=weight, terminal_weight=weight)
        for z in (ramp, ramp[:, None])
    )
    np.testing.assert_array_equal(solver(flat).step([0, 0]), solver(column).step([0, 0]))
    flat.reference, column.reference = -ramp, -ramp[:, None]
    assert flat.rollout([0, 0], plan).cost == column.rollout([0, 0], plan).cost


def test_a_flat_reference_as_long_as_the_state_is_one_point():
    problem = Problem(np.add, 2, [1, 2, 3], 1, 1, [0, 0, 0])
    np.testing.assert_allclose(
        AdmmEkiPlus(problem).solve(np.zeros(3)).inputs[0], [1, 2, 3], atol=1e-5
    )


def test_a_flat_forecast_is_pointed_out():
    with pytest.warns(UserWarning, match=r"parameters\[:, None\]"):
        pose(parameters=np.arange(21))


# Convergence


@pytest.mark.parametrize("solver", ALL[1:])
def test_a_sampler_that_has_hardly_moved_is_not_converged(solver):
    solution = solver(pose(), spread=1e-6).solve([0, 0])
    assert not solution.converged and "stopped moving, but is not optimal" in solution.message


@pytest.mark.parametrize("solver", ALL[1:])
def test_a_sampler_at_the_optimum_is_converged(solver):
    controller = solver(pose(), spread=1e-4)
    controller.warm_start(AdmmEkiPlus(pose()).solve([0, 0]).inputs)
    assert controller.solve([0, 0]).converged


# Functions that cannot take a batch


@every
@pytest.mark.parametrize(
    "change",
    [
        {"dynamics": lambda x, u: cart(x, u) - 0.01 * np.linalg.norm(x) * x},
        {"dynamics": lambda x, u: cart(x, u - 0.1 * u.mean())},
        {"output": lambda x: x / (1 + np.abs(x).max())},
        {"constraints": lambda x, u: u * 0 + np.sum(u**2) - 1},
        {"state_constraints": lambda x: x[..., :1] - x[0, 1]},
        {"terminal_constraints": lambda x: np.cumsum(x, axis=0) - 9},
    ],
    ids=lambda change: "+".join(change),
)
@pytest.mark.filterwarnings("ignore:.* mixes the rows")  # a slight effect may be seen first
def test_a_function_that_mixes_rows_is_named_at_every_first_call(solver, change):
    controller = solver(pose(**change))
    for _ in range(2):
        with pytest.raises(CallbackError, match=f"^{next(iter(change))} mixes the rows"):
            controller.step([0, 0.1])


@every
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["fresh", "shared", "frozen", "rare", "single precision"])
def test_noise_is_not_taken_for_mixing(solver, kind, seed):
    rng = np.random.default_rng(seed)
    spoil = {
        "fresh": lambda y: y + 0.01 * rng.normal(size=y.shape),
        "shared": lambda y: y + 0.01 * rng.normal(),
        "frozen": lambda y: y + 0.01 * np.random.default_rng(0).normal(size=y.shape),
        "rare": lambda y: y + 0.1 * (rng.random(y.shape) < 0.05),
        "single precision": lambda y: y.astype("f4") @ np.eye(2, dtype="f4"),
    }[kind]
    states, _ = drive(solver(pose(dynamics=lambda x, u: spoil(cart(x, u)))), [0, 0], 4)
    assert np.isfinite(states).all()


def notes(solver, dynamics):
    with pytest.raises((KeyError, ValueError)) as caught:
        solver(pose(dynamics=dynamics)).step([0, 0])
    return " ".join(caught.value.__notes__)


@every
def test_batching_is_blamed_only_when_it_is_at_fault(solver):
    def fussy(x, u):
        if (x[..., 1] > 0.01).any():
            raise ValueError("too fast")
        return cart(x, u)

    def scalar(x, u):
        return [x[0], x[1]] if u[0] < 9 and x[1] < 9 else x

    for own in (lambda x, u: {}["mass"], batched(lambda x, u: {}["mass"]), fussy):
        assert "dynamics" in notes(solver, own) and "batched" not in notes(solver, own)
    assert "batched" in notes(solver, scalar)


# Copies


@batched
def decorated(x, u):
    return cart(x, u)


@every
@pytest.mark.parametrize("dynamics", [cart, decorated, batched(cart), lambda x, u: cart(x, u)])
@pytest.mark.parametrize("clone", [lambda c: pickle.loads(pickle.dumps(c)), copy.deepcopy])
def test_a_copy_of_a_controller_carries_on_alike(solver, dynamics, clone):
    controller = solver(
        pose(dynamics=dynamics, horizon=5, state_constraints=lambda x: x - 0.2, input_rate_weight=1)
    )
    controller.step([0, 0])
    with warnings.catch_warnings(action="error"):
        twin = clone(controller)
    assert twin.solution.cost == controller.solution.cost
    np.testing.assert_array_equal(drive(twin, [0, 0], 2)[1], drive(controller, [0, 0], 2)[1])


def test_a_controller_of_a_mujoco_plant_pickles():
    example = systems.pusher()
    controller = DialMpc(example.problem, particles=4, stages=1)
    twin = pickle.loads(pickle.dumps(controller))
    np.testing.assert_array_equal(twin.step(example.start), controller.step(example.start))
