"""Dynamic programming on CartPole discretised to 4 bits: 65,536 states over 60 steps.

Each implementation computes the value, the occupancy and the policy-gradient weights of a new
policy. Building its transition matrices is not timed.
"""

import itertools

import numpy as np

from works import timed


def task():
    from qrkhs.envs import discretise

    env = discretise("CartPole-v1", 4, horizon=60)
    left = np.random.default_rng(0).uniform(0.1, 0.9, (2, env.n_states))
    return env, itertools.cycle(np.stack([left, 1 - left], -1))


def reported(work):
    seconds, (value, occupancy, weights) = timed(work, 9)
    answer = [value, *occupancy.sum(0), *weights.sum(0), abs(weights).max()]
    return {"seconds": seconds, "answer": list(map(float, answer))}


def ours():
    env, tables = task()

    def work():
        table = next(tables)
        return env.value(table), env.occupancy(table), env.value_weights(table)

    return reported(work)


def scipy_loop():
    from scipy import sparse

    env, tables = task()
    states, pairs = env.n_states, env.n_states * env.n_actions
    probs, successors = env._outcome_probs_.flatten().numpy(), env._successors.flatten().numpy()
    rows = np.arange(pairs, dtype=np.int32).repeat(len(probs) // pairs)
    matrix = sparse.csr_array((probs, (rows, successors.astype(np.int32))))[:, :states]
    matrix = env.gamma * matrix
    matrix.eliminate_zeros()
    transposed, rewards, initial = matrix.T.tocsr(), env.rewards.numpy(), env.initial.numpy()

    def work():
        table, values, later = next(tables), np.zeros(states), []
        for _ in range(env.horizon):
            later.append(rewards + (matrix @ values).reshape(table.shape))
            values = np.einsum("sa,sa->s", table, later[-1])
        mass, occupancy, weights = initial, np.zeros_like(table), np.zeros_like(table)
        for q in reversed(later):
            flow = np.einsum("s,sa->sa", mass, table)
            occupancy += flow
            weights += flow * q
            mass = transposed @ flow.ravel()
        return initial @ values, occupancy, weights

    return reported(work)
