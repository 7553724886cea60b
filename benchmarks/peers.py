"""How to call each solver. An adapter converts the model, and returns a function that solves it.

Peers get rewards to maximise. A solve returns values (or gains) as rewards, or else a policy of positions.
"""

from itertools import pairwise

import common
import numpy as np

import mdpkit as mk

MANY = 10**7


def first_pairs(mdp):
    return np.searchsorted(mdp.state_indices, np.arange(mdp.n_states + 1))


def writable(mdp):
    import scipy.sparse as sp

    return sp.csr_matrix(mdp.transitions, copy=True)


def mdpkit(mdp, discount, method):
    own = mk.MDP.from_pairs(mdp.state_indices, mdp.action_indices, mdp.transitions, rewards=mdp.rewards)
    return lambda: {"value": common.solve(own, discount, method=method).value}


def quantecon(mdp, discount, method):
    from quantecon.markov import DiscreteDP

    name, _, steps = method.partition(" k=")
    problem = DiscreteDP(
        mdp.rewards.copy(), writable(mdp), discount, mdp.state_indices.copy(), mdp.action_indices.copy()
    )
    return lambda: {"value": problem.solve(name, epsilon=common.TOLERANCE, max_iter=MANY, k=int(steps or 20)).v}


def mdpsolver(mdp, discount, method):
    import mdpsolver as library

    def nested(items, *cuts):
        for bounds in cuts:
            items = [items[begin:end] for begin, end in pairwise(bounds.tolist())]
        return items

    matrix, first, problem = mdp.transitions, first_pairs(mdp), library.model()
    problem.mdp(
        discount=discount or 0.99,
        rewards=nested(mdp.rewards.tolist(), first),
        tranMatProbs=nested(matrix.data.tolist(), matrix.indptr, first),
        tranMatColumns=nested(matrix.indices.tolist(), matrix.indptr, first),
    )
    algorithm, _, update = method.partition(" ")
    options = {"criterion": "discounted" if discount else "average", "update": update or "standard"}

    def run():
        problem.solve(algorithm=algorithm, tolerance=common.TOLERANCE, **options)
        return {"value": problem.getValueVector()} if discount else {"policy": problem.getPolicy()}  # it has no gain

    return run


def hiive(mdp, discount, method):
    from hiive.mdptoolbox import mdp as library

    first, matrix = first_pairs(mdp), writable(mdp)
    # It needs every action in every state, so a state's last one is repeated.
    pairs = np.minimum(first[:-1] + np.arange(np.diff(first).max())[:, None], first[1:] - 1)
    model, options = ([matrix[rows] for rows in pairs], mdp.rewards[pairs.T]), {"skip_check": True}
    if method == "rvi":
        solver = library.RelativeValueIteration(*model, epsilon=common.TOLERANCE, max_iter=MANY, **options)
        solver.gamma = 1  # run() reads it, and nothing sets it
    elif method == "vi":
        solver = library.ValueIteration(*model, discount, epsilon=common.TOLERANCE, **options)
    else:
        solver = library.PolicyIteration(*model, discount, **options)

    def run():
        solver.run()
        return {"value": solver.V if discount else solver.average_reward}

    return run


def storm(mdp, discount, method):
    import stormpy
    from stormpy import datastructures, environments, models

    moves, n = mdp.transitions.tocoo(), mdp.n_states
    builder = datastructures.SparseMatrixBuilder[float](
        rows=mdp.n_pairs, columns=n, entries=moves.nnz, has_custom_row_grouping=True, row_groups=n
    )
    builder.add_next_values(moves.row.tolist(), moves.col.tolist(), moves.data.tolist(), first_pairs(mdp)[:-1].tolist())
    labelling = models.StateLabeling(n)
    labelling.add_label("init")
    labelling.add_label_to_state("init", 0)
    sign, amounts = (1, mdp.rewards) if mdp.rewards.min() >= 0 else (-1, mdp.costs)  # it refuses negative ones
    rewards = {"": models.SparseRewardModel[float](optional_state_action_reward_vector=amounts.tolist())}
    model = models.SparseMdp[float](models.SparseModelComponents[float](builder.build(), labelling, rewards))
    aim = f"Cdiscount={discount}" if discount else "LRA"
    (query,) = stormpy.parse_properties(f"R{'max' if sign > 0 else 'min'}=? [{aim}]")
    settings = environments.sound() if method == "sound" else stormpy.Environment()
    if discount:
        settings.solver().min_max().relative_termination_criterion = False

    def run():
        result = stormpy.model_checking(model, query, environment=settings, extract_scheduler=True)
        return {"value": sign * np.array(result.get_finite_value_vector())}

    return run


# Each solver's adapter, and its methods for discounted and for average reward.
SOLVERS = {
    "mdpkit": (mdpkit, ["auto"], ["auto"]),
    "quantecon": (quantecon, ["mpi k=5", "mpi k=20", "mpi k=100", "pi"], []),
    "mdpsolver": (mdpsolver, ["mpi", "pi", "vi", "mpi gs"], ["mpi", "pi", "vi"]),
    "storm": (storm, ["default", "sound"], ["default", "sound"]),
    "hiive": (hiive, ["pi", "vi"], ["rvi"]),
}
