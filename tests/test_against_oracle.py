"""Every criterion and method against exact rational arithmetic."""

import warnings
from fractions import Fraction
from math import inf

import numpy as np
import oracle
import pytest
from builders import POSITIVE, STIFF, TIED, models, rebuilt, renumbered
from hypothesis import given
from hypothesis import strategies as st

import mdpkit as mk
from mdpkit.chains import linear
from mdpkit.kernels import threads
from mdpkit.solvers import automatic, floors, outward, policy_iteration

pytestmark = pytest.mark.filterwarnings("ignore:from the states")
METHODS = ["auto", "vi", "pi", "mpi", "lp"]
DISCOUNTS = st.sampled_from([0, 0.3, 0.9, 0.999]).map(mk.Discounted)
INFINITE = st.one_of(DISCOUNTS, st.sampled_from([mk.Average(), mk.Total(), mk.Total(goal=[0])]))


def named(method, criterion):
    return "rvi" if method == "vi" and isinstance(criterion, mk.Average) else method


def exact(x):
    return Fraction(x) if np.isfinite(x) else float(x)


def assert_within(solution, values):
    for low, value, high in zip(solution.lower.ravel(), values, solution.upper.ravel(), strict=True):
        assert exact(low) <= value <= exact(high)


def assert_true_bounds(mdp, solution):
    best = oracle.optimum(mdp, solution.criterion)
    assert_within(solution, best)
    own = oracle.policy_value(mdp, solution.policy, solution.criterion)
    if getattr(solution.criterion, "goal", None) is not None:
        assert all(v < inf for v, b in zip(own, best, strict=True) if b < inf), "the goal is reached"
        own = [b if b == -inf else v for v, b in zip(own, best, strict=True)]
    if np.isfinite(solution.gap):
        assert_within(solution, own)


def assert_solves(mdp, criterion, method="auto"):
    try:
        solution = mk.solve(mdp, criterion, named(method, criterion))
    except mk.ModelError as error:
        assert "not defined" in str(error)
        assert any(None in values for values in oracle.all_values(mdp, criterion))
        return
    assert_true_bounds(mdp, solution)
    finite = np.isfinite(solution.value)
    value, lower, upper = solution.value[finite], solution.lower[finite], solution.upper[finite]
    assert (lower <= value).all() and (value <= upper).all()
    assert (upper - lower <= 1e-8 * (np.abs(value) + np.abs(mdp.costs).max())).all()


@pytest.mark.parametrize("method", METHODS)
@given(mdp=models())
def test_average(method, mdp):
    assert_solves(mdp, mk.Average(), method)


@pytest.mark.parametrize("method", METHODS)
@given(mdp=models(), criterion=DISCOUNTS)
def test_discounted(method, mdp, criterion):
    assert_solves(mdp, criterion, method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("goal", [None, [0]])
@given(mdp=st.one_of(models(POSITIVE), models(TIED), models()))
def test_total(method, goal, mdp):
    assert_solves(mdp, mk.Total(goal), method)


@pytest.mark.parametrize("method", ["auto", "pi", "lp"])
@given(mdp=models(POSITIVE))
def test_discount_next_to_one(method, mdp):
    assert_solves(mdp, mk.Discounted(1 - 1e-9), method)


@given(mdp=models(weights=STIFF), criterion=INFINITE | st.just(mk.Discounted(1 - 1e-9)))
def test_stiff_models_are_solved_or_honestly_bounded(mdp, criterion):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mk.PrecisionWarning)
        try:
            assert_solves(mdp, criterion)
        except AssertionError:
            if not any(w.category is mk.PrecisionWarning for w in caught):
                raise
            assert_true_bounds(mdp, mk.solve(mdp, criterion))


@given(mdp=models(), horizon=st.integers(0, 5), discount=st.sampled_from([0, 0.7, 1]), data=st.data())
def test_finite_horizon(mdp, horizon, discount, data):
    terminal = data.draw(st.none() | st.lists(TIED, min_size=mdp.n_states, max_size=mdp.n_states))
    criterion = mk.FiniteHorizon(horizon, discount, terminal)
    solution = mk.solve(mdp, criterion)
    own = oracle.backward(mdp, criterion, solution.policy)
    assert_within(solution, np.ravel(oracle.backward(mdp, criterion)))
    assert_within(solution, np.ravel(own))
    assert_within(mk.evaluate(mdp, solution.policy, criterion), np.ravel(own))
    assert solution.gap < 1e-11


@pytest.mark.parametrize("method", METHODS)
@given(mdp=models(POSITIVE), criterion=INFINITE, limit=st.integers(1, 4))
def test_bounds_hold_when_stopped_early(method, mdp, criterion, limit):
    try:
        solution = mk.solve(mdp, criterion, named(method, criterion), max_iterations=limit)
    except mk.ConvergenceError as error:
        solution = error.solution
    assert solution.iterations <= limit
    assert_true_bounds(mdp, solution)


@pytest.mark.filterwarnings("ignore::mdpkit.PrecisionWarning")
@given(mdp=models(POSITIVE), criterion=INFINITE, method=st.sampled_from(METHODS))
def test_bounds_hold_to_the_last_digit(mdp, criterion, method):
    assert_true_bounds(mdp, mk.solve(mdp, criterion, named(method, criterion), rtol=0, atol=0))


LARGE = [(automatic, "TINY_MODEL", 0), (automatic, "BAND", -1)]
AT_ONCE = [(automatic, "POLICIES", 0), (automatic, "SET_UP", 0)]
PATHS = {
    "banded": LARGE[:1],
    "iterating first": [*LARGE],
    "switching at once": [*LARGE, *AT_ONCE],
    "skipping actions": [
        *LARGE,
        (floors, "LARGE", 0),
        (floors, "LONG", 0),
        (floors, "SPARSE_ENOUGH", 2),
    ],
    "sweeping outward": [
        *LARGE,
        *AT_ONCE,
        (outward, "SHALLOW", 0),
        (outward, "NARROW", 1),
    ],
    "old factors": [(policy_iteration, "DEAR", -1), (policy_iteration, "FEW", 2)],
    "threads": [*LARGE, (threads, "BLOCK_WORK", 1)],
    "gauss-seidel between policies": [(policy_iteration, "CRAWLING", 0)],
    "reordering": [(linear, "CHEAP", 0), (linear, "SMALL", 0)],
    "krylov": [(linear, "CHEAP", 0), (linear, "SMALL", 0), (linear, "_most_work", lambda: -1)],
}


@pytest.mark.parametrize("path", PATHS)
@given(mdp=models(POSITIVE), criterion=INFINITE)
def test_paths_meant_for_large_models(path, mdp, criterion):
    with pytest.MonkeyPatch.context() as patch:
        for change in PATHS[path]:
            patch.setattr(*change)
        assert_solves(mdp, criterion)


@given(mdp=models(POSITIVE), criterion=INFINITE, data=st.data())
def test_any_start_leads_to_the_answer(mdp, criterion, data):
    start = data.draw(st.lists(st.floats(-1e3, 1e3), min_size=mdp.n_states, max_size=mdp.n_states))
    method = named(data.draw(st.sampled_from(METHODS)), criterion)
    assert_true_bounds(mdp, mk.solve(mdp, criterion, method, start=start))


@given(mdp=models(POSITIVE), criterion=INFINITE, data=st.data())
def test_evaluate_a_randomized_policy(mdp, criterion, data):
    table, policy, P, costs = oracle.options(mdp), np.zeros((mdp.n_states, mdp.n_actions)), [], []
    for state, options in enumerate(table):
        quarters = data.draw(st.lists(st.sampled_from(list(options)), min_size=4, max_size=4))
        np.add.at(policy[state], quarters, 0.25)
        costs.append(sum(options[a][0] for a in quarters) / 4)
        P.append([sum(options[a][1][t] for a in quarters) / 4 for t in range(mdp.n_states)])
    assert_within(mk.evaluate(mdp, policy, criterion), oracle.chain_value(P, costs, criterion))


@given(mdp=models(weights=STIFF))
def test_stationary_distribution(mdp):
    policy = np.zeros(mdp.n_states, int)
    P, _ = oracle.chain(oracle.options(mdp), policy)
    states = range(mdp.n_states)
    shares = [float(oracle.chain_value(P, [int(s == t) for s in states], mk.Average())[0]) for t in states]
    np.testing.assert_allclose(mk.stationary_distribution(mdp, policy, initial=0), shares, rtol=1e-13)


@given(mdp=models(), method=st.sampled_from(["auto", "rvi", "pi"]))
def test_the_bias_solves_the_equations_of_the_policy(mdp, method):
    solution = mk.solve(mdp, mk.Average(), method)
    q = solution.q_values()[np.arange(mdp.n_states), solution.policy]
    assert solution.bias[0] == 0
    np.testing.assert_allclose(q, solution.bias, atol=1e-6)


@given(mdp=models(POSITIVE), criterion=INFINITE | st.just(mk.FiniteHorizon(4)), data=st.data())
def test_invariance(mdp, criterion, data):
    plain = mk.solve(mdp, criterion)
    for scale in (1e-12, 1e12):
        scaled = mk.solve(rebuilt(mdp, costs=scale * mdp.costs), criterion)
        np.testing.assert_array_equal(scaled.policy, plain.policy)
        np.testing.assert_allclose(scaled.value / scale, plain.value, rtol=2e-8, atol=1e-9)
    flipped = mk.solve(rebuilt(mdp, rewards=mdp.rewards), criterion)
    np.testing.assert_array_equal(flipped.policy, plain.policy)
    np.testing.assert_array_equal([flipped.value, flipped.lower], [-plain.value, -plain.upper])
    numbers = [0, *data.draw(st.permutations(range(1, mdp.n_states)))]
    moved = mk.solve(renumbered(mdp, numbers), criterion)
    np.testing.assert_allclose(moved.value[..., numbers], plain.value, rtol=2e-8, atol=1e-9)
