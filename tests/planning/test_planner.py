import re

from helpers import cli, small_job, write_job

from parwri.inputs.problem import prepare
from parwri.parallel.comm import Comm
from parwri.planning.cluster import assemble
from parwri.planning.plan import plan_batches


def line_job(**stage):
    job = small_job(**stage)
    job["grid"] |= {"nx": 650, "nz": 230}
    job["model"]["true"] = 2100.0
    job["survey"]["sources"] = {"x": {"first": 100.0, "step": 150.0, "count": 100}, "z": 25.0}
    job["survey"]["receivers"] = {"x": {"first": 0.0, "step": 50.0, "count": 320}, "z": 25.0}
    return job


def test_many_ranks_share_their_factors():
    problem, totals = prepare(line_job(), inverting=True), []
    load = plan_batches(problem, problem.survey)[0].workloads[0]
    for ranks in (2, 32):
        with assemble(problem, Comm(), ranks, 1) as cluster:
            strategy = cluster.planner(load)
            totals.append(ranks * cluster.planner.bytes(load, strategy)["factors"])
    assert strategy.fronts and strategy.layout.group == 16 and totals[1] < 2.5 * totals[0]


def test_a_long_line_needs_less_memory_on_more_ranks():
    job = line_job() | {"solver": {"memory": 200.0}}
    job["grid"] |= {"nx": 5200, "nz": 160}
    job["survey"]["sources"]["x"] = {"first": 100.0, "step": 125.0, "count": 1000}
    job["survey"]["receivers"]["x"] = {"first": 100.0, "step": 12.5, "count": 400}
    job["survey"]["streamer"] = True
    problem, peaks = prepare(job, inverting=True), []
    for ranks in (8, 64):
        with assemble(problem, Comm(), ranks, 1) as cluster:
            planner, loads = cluster.planner, plan_batches(problem, problem.survey)[0].workloads
            peaks.append(max(sum(planner.bytes(load, planner(load)).values()) for load in loads))
    assert peaks[1] < min(4e9, peaks[0] / 2)


def test_check_says_how_many_ranks_pay_and_what_would_use_more(tmp_path, capsys):
    assert cli("check", write_job(tmp_path, line_job(batch=1))) == 0
    now, then = re.search(
        r"up to (\d+) well.*`batch = 2` it would use (\d+)", capsys.readouterr().out
    ).groups()
    assert 4 <= int(now) < int(then)
