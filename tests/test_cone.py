"""The rotating cone, against the paper's Table 1 and a separate NumPy code."""

import numpy as np
import pytest
from cone import cone
from support import slow, steps

import firedrake_dwr as dwr

# (ε, δ₀, p, r, slabs on level 1): errors on levels 1, 2, …
PAPER_CONVENTIONS = {
    (1, 0, 1, 0, 4): [7.1588e-2],
    (1, 0, 1, 1, 4): [8.7470e-2, 2.7935e-2, 9.0984e-3, 3.0196e-3],
    (1, 0, 2, 2, 5): [5.3652e-2, 1.3714e-2, 1.5497e-3, 1.9911e-4],
    (1e-6, 0.1, 1, 0, 4): [9.1527e-2],
    (1e-6, 0.1, 1, 1, 4): [5.8971e-2, 3.9611e-2, 1.3531e-2, 4.2651e-3],
    (1e-6, 0.1, 2, 2, 4): [4.1980e-2, 1.2406e-2, 3.8840e-3, 3.7675e-4],
}
# (ε, δ₀, p, r): the error that the separate code reaches adaptively, and its dofs
ATTAINABLE = {
    (1, 0, 1, 0): (3.7e-3, 12_000),
    (1, 0, 1, 1): (9.4e-4, 25_292),
    (1, 0, 2, 2): (8.3e-5, 89_217),
    (1e-6, 0.1, 1, 0): (4.7e-3, 13_863),
    (1e-6, 0.1, 1, 1): (4.2e-4, 81_108),
    (1e-6, 0.1, 2, 2): (1.1e-4, 92_946),
}


@pytest.mark.parametrize("case", PAPER_CONVENTIONS, ids=str)
def test_uniform_grids(case):
    diffusion, supg, p, r, slabs = case
    for level, expected in enumerate(PAPER_CONVENTIONS[case]):
        problem, error = cone(2 * 2**level, p, diffusion, supg, height=-0.3333, interpolate=True)
        result = dwr.forward(problem, error, times=steps(slabs * 2**level), time_degree=r, quadrature=(p + 1, r + 1))
        assert result.value == pytest.approx(expected, rel=1e-4)
        assert result.history[0].dofs == slabs * 2**level * (r + 1) * (2 * 2**level * p + 1) ** 2


def test_solve_takes_the_papers_coarse_rule():
    problem, error = cone(2, 1, 1, 0, height=-0.3333, interpolate=True)
    result = dwr.solve(problem, error, steps(4), quadrature=(2, 2), max_loops=1)
    assert result.value == pytest.approx(8.7470e-2, rel=1e-4)
    assert np.isfinite(result.estimate)


@pytest.mark.parametrize("case", [case if case == (1, 0, 2, 2) else slow(case) for case in ATTAINABLE], ids=str)
def test_adaptive_runs(case):
    (diffusion, supg, p, r), (error, dofs) = case, ATTAINABLE[case]
    limits = {"tolerance": 0.9 * error, "max_dofs": dofs}
    history = dwr.solve(*cone(2, p, diffusion, supg), steps(4), time_degree=r, marking=dwr.Greedy(), **limits).history
    assert min(loop.dofs for loop in history if loop.value <= error) <= 1.3 * dofs
    assert all(0.9 <= loop.estimate / loop.value <= 1.1 for loop in history if loop.dofs > 5000)
