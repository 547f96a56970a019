import re
import tracemalloc

import numpy as np
import pytest
from helpers import blob, cli, long_job, on_petsc, small_job, small_job_3d, towed_job, write_job

import parwri
from parwri.inputs.problem import prepare
from parwri.parallel.comm import Comm
from parwri.planning.cluster import assemble
from parwri.planning.planner import PROGRAM_BYTES
from parwri.solvers.fronts.tree import analyse
from parwri.workflow.preparation import batch_planner


def line_job(**stage):
    job = small_job(**stage)
    job["grid"] |= {"nx": 650, "nz": 230}
    job["model"]["true"] = 2100.0
    job["survey"]["sources"] = {"x": {"first": 100.0, "step": 150.0, "count": 100}, "z": 25.0}
    job["survey"]["receivers"] = {"x": {"first": 0.0, "step": 50.0, "count": 320}, "z": 25.0}
    return job


def solver_bytes(shape, ranks, rank):
    """What the dense fronts allocate on one rank of a group: factors, and room to make them."""
    tree = analyse(shape, 1, ranks, rank)
    entries = np.sum(tree.sizes**2 - (tree.sizes - tree.pivots) ** 2)
    return 16 * (entries + tree.homes(tree.pivots == 0)[1] + 9 * len(tree.rows))


@pytest.mark.parametrize("ranks", [2, 32])
def test_the_planned_factors_are_those_of_the_solvers_busiest_rank(ranks):
    problem = prepare(line_job(), inverting=True)
    load = batch_planner(problem, problem.survey).batches()[0].workloads[0]
    with assemble(problem, Comm(), ranks, 1) as cluster:
        plan = cluster.planner(load)
        planned = cluster.planner.bytes(load, plan)["factors"]
    group = plan.layout.group
    held = [solver_bytes(load.mesh.shape, group, rank) for rank in range(group)]
    assert planned == pytest.approx(max(held), rel=0.3)
    assert group == ranks // 2 and sum(held) < 2.5 * solver_bytes(load.mesh.shape, 1, 0)


def test_a_run_keeps_to_a_stated_memory_and_finds_the_same_model():
    job = towed_job(20, shots=150, method="fwi", frequencies=[8.0], iterations=1)
    job["model"]["true"] = blob((70, 121))
    job |= {"solver": {"reciprocity": False}, "run": {"report": False}}

    def run(**solver):
        tracemalloc.start()
        result = parwri.invert(job | {"solver": job["solver"] | solver}, data)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result.velocity, peak

    data = parwri.simulate(job)
    job["data"] = {"condition": False, "measure": False}
    free, usual = run()
    held, peak = run(memory=(PROGRAM_BYTES + 0.6 * usual) / 1e9)
    assert peak < 0.75 * usual and held == pytest.approx(free, rel=1e-8)


def test_a_long_line_needs_less_memory_on_more_ranks():
    job = line_job() | {"solver": {"memory": 200.0}}
    job["grid"] |= {"nx": 5200, "nz": 160}
    job["survey"]["sources"]["x"] = {"first": 100.0, "step": 125.0, "count": 1000}
    job["survey"]["receivers"]["x"] = {"first": 100.0, "step": 12.5, "count": 400}
    job["survey"]["streamer"] = True
    problem, peaks = prepare(job, inverting=True), []
    for ranks in (8, 64):
        with assemble(problem, Comm(), ranks, 1) as cluster:
            planner, loads = (
                cluster.planner,
                batch_planner(problem, problem.survey).batches()[0].workloads,
            )
            peaks.append(max(map(planner.peak, loads)))
    assert peaks[1] < min(4e9, peaks[0] / 2)


def test_check_says_how_many_ranks_pay_and_what_would_use_more(tmp_path, capsys):
    assert cli("check", write_job(tmp_path, line_job(batch=1))) == 0
    now, then = re.search(
        r"up to (\d+) well.*`batch = 2` it would use (\d+)", capsys.readouterr().out
    ).groups()
    assert 4 <= int(now) < int(then)


@pytest.mark.parametrize(
    ("make", "solver", "exact"),
    [
        (small_job, {}, False),
        (small_job, {"name": "superlu"}, True),
        (small_job_3d, {"name": "superlu"}, False),
        (towed_job, {"name": "superlu"}, False),
        (small_job, {"form": "normal"}, True),
        (towed_job, {"form": "data-space"}, True),
        on_petsc(small_job, {"name": "mumps"}, True),
        on_petsc(towed_job, {"name": "cholmod"}, False),
    ],
)
def test_the_job_decides_whether_the_wavefield_step_is_exact(make, solver, exact):
    problem = prepare(make(method="irwri") | {"solver": solver}, inverting=True)
    load = batch_planner(problem, problem.survey).batches()[0].workloads[0]
    for ranks in (1, 8):
        with assemble(problem, Comm(), ranks, 1) as cluster:
            assert cluster.planner(load).exact == exact


def planned_windows(ranks, **solver):
    """The plan and the peak of the first batch of a long line."""
    problem = prepare(long_job() | {"solver": solver}, inverting=True)
    with assemble(problem, Comm(), ranks, 1) as cluster:
        load = batch_planner(problem, problem.survey).batches()[0].workloads[0]
        return cluster.planner(load), cluster.planner.peak(load)


def test_ranks_share_out_the_same_windows_and_then_share_each():
    plans = [planned_windows(ranks)[0] for ranks in (1, 4, 7, 64)]
    assert len({plan.layout.windows for plan in plans}) == 1 < plans[0].layout.windows
    assert all(plan.single and plan.keep for plan in plans) and plans[1].layout.group == 1
    assert not planned_windows(1, precision="double")[0].single


def test_windows_give_up_their_factors_where_memory_is_short():
    plan, peak = planned_windows(1)
    spared, least = planned_windows(1, memory=(PROGRAM_BYTES + 0.4 * (peak - PROGRAM_BYTES)) / 1e9)
    assert plan.keep and not spared.keep and least < peak
