import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pormab_gym.solvers.policies.vector_table import tabulate

from support import problems


@given(problems(), st.integers(0, 2**32), st.sampled_from([1, 200]))
def test_a_look_up_is_the_best_product_in_its_slot(problem, seed, episodes):
    rng, problem = np.random.default_rng(seed), problem.replace(horizon=6)
    sets = [
        [[rng.normal(size=(rng.integers(1, 4), a.n_states)) for _ in a.costs] for _ in range(4)]
        for a in problem.arm_types
    ]
    table = tabulate(problem, sets.__getitem__, stages=[1, 3])
    beliefs = rng.random((episodes, *problem.belief_shape))
    for step, variant, slot in ((5, 0, 0), (4, 0, 1), (3, 1, 3), (0, 1, 3), (9, 1, 2)):
        values = table.at(beliefs, step, variant)
        for index, (arm, arm_type) in enumerate(zip(problem.arms, problem.type_of, strict=True)):
            arm_beliefs = beliefs[:, index, : arm.n_states]
            best = np.transpose(
                [(arm_beliefs @ vectors.T).max(axis=1) for vectors in sets[arm_type][slot]]
            )
            assert np.allclose(values[:, index, : arm.n_actions], best)
            assert (values[:, index, arm.n_actions :] == -np.inf).all()
