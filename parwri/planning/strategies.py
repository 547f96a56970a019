"""The strategies that a batch may compare with its first descent."""

from parwri.planning.plan import BatchPlan

FLOODING, IRWRI, MISFIT = "flooding", "IR-WRI", "another misfit"


def strategies_of(plan: BatchPlan) -> tuple[str, ...]:
    """Return the strategies that are open to a batch. It has none without validation data."""
    if (plan.lower or plan).validation is None:
        return ()
    strategies = (IRWRI, FLOODING) if plan.stage.runs == "auto" else ()
    return (MISFIT, *strategies) if len(plan.misfits) > 1 else strategies
