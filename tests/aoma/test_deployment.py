"""Budgets, simulation and logs."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from systems import EXAMPLE, between, systems

import mdpkit as mk
import mdpkit_aoma as aoma


@pytest.mark.parametrize(
    ("system", "rate", "age_cost"),
    [(EXAMPLE, 0.05, 0.356750225805), (aoma.System(0.25, 0.25, 0.9, 0.5), 0.1, 0.332753378378)],
)
def test_known_budgets(system, rate, age_cost):
    found = aoma.performance(system, aoma.optimize_budget(system, rate).policy)
    assert (found.age_cost, found.transmit_rate) == pytest.approx((age_cost, rate), abs=1e-11)


@settings(max_examples=settings().max_examples // 2)
@given(systems(), between(0.01, 1))
def test_budget_against_the_constrained_solver(system, rate):
    best = aoma.optimize_budget(system, rate)
    assume((oldest := max(best.policy.ma_threshold, best.policy.fa_threshold)) < 300)
    mdp = aoma.build_mdp(replace(system, transmit_cost=0), oldest + 120)
    generic = mk.solve_constrained(mdp, mk.Average(), {"transmissions": rate})
    assert best.age_cost == pytest.approx(generic.objective, rel=1e-7, abs=1e-10)
    assert best.transmit_rate <= rate
    assert best.multiplier == 0 or best.transmit_rate == pytest.approx(rate, rel=1e-11)


@pytest.mark.parametrize("rate", [0, 1e-40, 1e-6, 1])
@pytest.mark.parametrize("system", [EXAMPLE, aoma.System(0.5, 0.5, 1, 0.5), aoma.System(0.9, 0.8, 0.9, 0.5)])
def test_extreme_budgets_are_spent(system, rate):
    assert aoma.optimize_budget(system, rate).transmit_rate == pytest.approx(rate, rel=1e-9, abs=0)


@settings(max_examples=settings().max_examples // 2)
@given(systems(), between(0.01, 1))
def test_the_frontier_joins_the_budget_optima(system, rate):
    corners = aoma.frontier(system, 0.01)
    rates, costs = corners["transmit_rate"].to_numpy(), corners["age_cost"].to_numpy()
    assert rates[-1] <= 0.01 < rates[:-1].min(initial=1)
    np.testing.assert_allclose(np.diff(costs), -np.diff(rates) * corners["price_to"][:-1], atol=1e-11)
    assert aoma.optimize_budget(system, rate).age_cost == pytest.approx(
        np.interp(rate, rates[::-1], costs[::-1]), abs=1e-10
    )


@pytest.mark.parametrize(
    "policy",
    [aoma.SwitchingPolicy(2, 4), aoma.SwitchingPolicy(3, 1, True), aoma.AgnosticPolicy(0.2, 0.6),
     aoma.RandomizedPolicy(1, 3, 0.3, 0, 0.5, 0.2), aoma.SwitchingPolicy(1, math.inf)],
)  # fmt: skip
def test_simulation_matches_the_closed_form(policy):
    run, expected = aoma.simulate(EXAMPLE, policy, 2_000_000), aoma.performance(EXAMPLE, policy)
    for name in ("cost", "age_cost", "transmit_rate", "ma_occupancy", "fa_occupancy"):
        estimate = getattr(run, name)
        assert abs(estimate.mean - getattr(expected, name)) <= 2 * (estimate.high - estimate.mean) < 0.03
    assert run == aoma.simulate(EXAMPLE, policy, 2_000_000) and run.steps == 2_000_000


def test_the_intervals_cover_as_often_as_they_say():
    policy = aoma.SwitchingPolicy(2, 4)
    runs = [aoma.simulate(EXAMPLE, policy, 20_000, seed).cost for seed in range(300)]
    assert 0.9 < np.mean([run.low <= aoma.performance(EXAMPLE, policy).cost <= run.high for run in runs]) < 0.99


@pytest.mark.filterwarnings("ignore:the estimate changed")
def test_a_replay_worked_by_hand():
    """Missed for 2 slots, sent, then a false alarm of age 1; after the break, one slot that is right."""
    trace = [0, 1, 1, 1, 0, -1, 0, 0]
    run = aoma.simulate(aoma.System(0.5, 0.5, 1, 0.8, 10), aoma.SwitchingPolicy(2, 5), trace=trace)
    assert (run.steps, run.cost.mean) == (5, pytest.approx((0.8 * 3 + 10 + 0.2) / 5))


def runs_of(normal, alarm):
    return np.repeat(np.tile([0, 1], len(normal)), np.column_stack([normal, alarm]).ravel())


def test_fit_finds_the_source():
    random = np.random.default_rng(0)
    found = aoma.fit(runs_of(random.geometric(0.05, 3000), random.geometric(0.3, 3000)))
    assert found.p.low < 0.05 < found.p.high < 0.055 and found.q.low < 0.3 < found.q.high < 0.33
    assert found.enough and found.geometric


def test_fit_says_when_not_to_trust_it():
    with pytest.warns(UserWarning, match="alarm runs are far from geometric"):
        aoma.fit(runs_of(np.random.default_rng(0).geometric(0.1, 100), np.full(100, 6)))
    with pytest.warns(UserWarning, match="too few transitions"):
        assert aoma.fit([0, 0, 1, -1, 0, 1, 1, 0]).q.mean == 0.5
    with pytest.raises(mk.ModelError, match="too few transitions"):
        aoma.fit([0, 0, 1, -1, 0])


def read(tmp_path, text, **options):
    (tmp_path / "log.csv").write_text(text)
    return aoma.read_log(tmp_path / "log.csv", **options).tolist()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("1\n0\n\n1\n", {}),
        ("alarm\nTRUE\nfalse\nNA\n true \n", {}),
        ("alarm\n1.00E+00\n0E+00\n\n1e0\n", {}),
        ("Du\u0308se,other\n1,0\n0,0\n,0\n1,0\n", {"column": "düse"}),
        ("Alarm\nnormal\n\nalarm\n", {}),
        ("state\nalarm\nnormal\n\nalarm\n", {}),
        ("Pump 7, week 3\n\nt;site;alarm\n1;a;1,0\n2;a;0\n3;a;\n4;a;1\n", {}),
        (
            "Time,Level\n2024-01-01 10:00,7.5\n2024-01-01 10:05,5\n2024-01-01 10:10,\n2024-01-01 10:15,6\n",
            {"alarm_above": 5},
        ),
        (
            "date;a;b\n30.01.2024;0;7,5\n31.01.2024;0;5\n01.02.2024;0;n/a\n02.02.2024;0;6\n",
            {"alarm_above": 5, "column": "B"},
        ),
    ],
)
def test_ways_to_write_a_log(tmp_path, text, options):
    assert read(tmp_path, text, **options) == [1, 0, -1, 1]


def test_gaps_and_disorder_break_the_sequence(tmp_path):
    with pytest.warns(UserWarning) as caught:
        assert read(tmp_path, "time,alarm\n1,0\n2,1\n3,1\n9,0\n10,0\n10,1\n") == [0, 1, 1, -1, 0, 0, -1, 1]
    assert [str(w.message)[:37] for w in caught] == [
        "gaps in time: 1, the first on line 5;",
        "times that repeat or go back: 1, the ",
    ]
    with pytest.warns(UserWarning, match="newest to oldest"):
        assert read(tmp_path, "time,alarm\n3,1\n2,0\n1,0\n") == [0, 0, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("alarm\n0\n2.5\n", r"line 3: '2\.5' is not 0/1.*alarm_above"),
        ("", "no readings"),
        ("time,alarm\n", "no readings"),
        ("a,b\n0,1\n1,0\n", "which holds the alarms"),
        ("date,alarm\n01/02/2024,0\n01/03/2024,1\n01/04/2024,1\n", "day or the month first"),
        ("time,alarm\n2024-01-01,0\nsoon,1\n2024-01-03,1\n", "line 3: the time 'soon'"),
    ],
)
def test_unclear_logs(tmp_path, text, message):
    with pytest.raises(mk.ModelError, match=message):
        read(tmp_path, text)
