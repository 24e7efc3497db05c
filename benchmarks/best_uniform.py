"""Search Irksome's fastest uniform grid and degrees for 1% error on the narrow bump.

Run it as `PYTHONPATH=demos $(make -s python) -m benchmarks.best_uniform`, after `make bench` has installed Irksome.
Irksome's dG scheme and ours give the same solution, so the error is ours, over a quarter of the period.
"""

import logging

import numpy as np

import firedrake_dwr as dwr

from .bump import NARROW, NARROW_TOLERANCE, bump_problem, irksome_run

CELLS, STEPS = (24, 32, 40, 48, 64, 80, 96, 128, 160), (32, 48, 64, 80, 96, 128, 160, 192, 256, 384, 512)


def accurate(p: int, r: int, cells: int, steps: int) -> bool:
    times = np.linspace(0, 0.25, steps // 4 + 1)
    result = dwr.forward(*bump_problem(cells, p, NARROW), times=times, time_degree=r, quadrature=(p + 2, r + 2))
    return 2 * result.value < NARROW_TOLERANCE


if __name__ == "__main__":
    logging.getLogger("firedrake_dwr").setLevel(logging.WARNING)
    for p, r in (2, 1), (2, 2), (3, 1), (3, 2), (3, 3), (4, 1), (4, 2):
        enough = [cells for cells in CELLS if 150 <= p * cells <= 330]
        for cells in enough:
            steps = next((n for n in STEPS if 190 <= n * (r + 1) <= 800 and accurate(p, r, cells, n)), None)
            if steps:
                seconds = min(irksome_run(cells, (p, r), steps, (p + 2, r + 2), NARROW, taken=4)[0] for _ in range(2))
                print(f"Q{p}-dG({r}), {cells}² cells, {steps} steps: about {seconds:.0f} s", flush=True)
                break
