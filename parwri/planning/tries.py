"""How much work a run may spend on trying other ways."""

from dataclasses import dataclass

from parwri import tuning
from parwri.planning.plan import BatchPlan

FLOODING, IRWRI, MISFIT, SECOND_PASS = "flooding", "IR-WRI", "another misfit", "a second pass"


def judged(plan: BatchPlan, after_refusal: bool = False) -> bool:
    """Whether the judge can be fair to this batch's models.

    Phases do not show attenuation. And below the batch, its start has been fitted, unless the
    batch before it was refused. A change is too small for it to tell.
    """
    if plan.stage.invert == ["attenuation"] or plan.time_lapse:
        return False
    return plan.unseen or plan.number == 0 or after_refusal


def short_iterations(stated: int) -> int:
    """Of a short attempt, in a stage that has `stated` iterations."""
    return (stated + 1) // 2


def kinds_of_try(plan: BatchPlan) -> tuple[str, ...]:
    """Those that a batch may make, in their order, but for the second pass."""
    kinds = (FLOODING, IRWRI) if plan.stage.runs == "auto" else ()
    return (*kinds, MISFIT) if len(plan.misfits) > 1 else kinds


def _unknowns(plan: BatchPlan) -> int:
    bands = (band for band in (plan.reduced, plan.carried) if band is not None)
    return sum(band.workload.mesh.size * len(band.frequencies) for band in bands)


@dataclass(frozen=True)
class TryBudget:
    """For a job of these `plans`. Work is counted in unknowns times iterations, which no machine
    or rank count changes."""

    plans: list[BatchPlan]

    def step(self, plan: BatchPlan, lowest: bool) -> float:
        """Of one iteration in this batch, at its own frequencies or at the `lowest`."""
        return _unknowns(self.plans[0] if lowest else plan)

    @property
    def total(self) -> float:
        return tuning.TRY_BUDGET * sum(
            plan.stage.iterations * _unknowns(plan) for plan in self.plans
        )

    @property
    def second_pass(self) -> int | None:
        """The batch that goes back to the lowest frequencies: the middle one."""
        middle = len(self.plans) // 2
        if len(self.plans) < 3 or any(self.plans[n].stage.runs != "auto" for n in (0, middle)):
            return None
        return middle
