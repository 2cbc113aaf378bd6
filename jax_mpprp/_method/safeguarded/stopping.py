"""How a run of the default method ends.

With a number for gtol, a pass decides. With gtol=None it only proposes, on cheap signs. The verdict
then confirms the end, or sends the run on with what it has measured.
"""

import jax.numpy as jnp
from jax import Array

from .. import vectors
from .. import watch as watching
from ..run import Question, Settings, Task, first_status
from ..status import Detail, Status
from ..verdict.examine import Verdict
from ..verdict.probe import ZERO_SHARE, x_tolerance
from . import search
from .dense import Dense
from .line import Line
from .state import SENT, SafeguardedRun, SafeguardedState, aim, first_move
from .trial import Judgement, Trial

# Failed searches in a row that end the run.
MAX_FAILURES = 3
# A run is sent on while it makes progress, up to this often.
MAX_VERDICTS = 40
# A run that takes this many iterations may be crawling in a bad scale, which a verdict mends.
OVERDUE = 200
# A symmetry leaves a flat valley too. But a run that has followed one for this many decades, from
# verdict to verdict (or twice as far at once), is on its way to infinity.
DRIFT = 2.5


def status(
    run: SafeguardedRun, trial: Trial, judged: Judgement, before: SafeguardedState, task: Task
) -> Array:
    """The status after a pass that has evaluated `trial` in the state `before`."""
    state, best = run.state, run.point
    moved = before.moved | judged.better
    stuck = state.failures >= MAX_FAILURES
    bottomless = (best.value < state.watch.floor) | moved & (trial.point.value == -jnp.inf)
    at_edge = ~jnp.isfinite(judged.refined.high.value)
    uphill = state.fresh & ~judged.failed  # As from a preconditioner that is not positive definite.
    cases = [
        ((run.nfev == 1) & ~(trial.finite & jnp.isfinite(state.watch.size)), Status.NONFINITE),
        (best.grad_norm <= task.tuning.gtol, Status.CONVERGED),
        (bottomless, Status.UNBOUNDED),
        (stuck & (state.evidence.contradicted | uphill), Status.LINE_SEARCH_FAILED),
        (stuck & at_edge, Status.LINE_SEARCH_FAILED | Detail.EDGE),
        (stuck | watching.stalled(state.watch, run.nit), Status.STALLED),
    ]
    if task.settings.automatic_gtol:
        cases.append((_may_be_done(run, trial, judged, before.line, task.settings), Status.STALLED))
    return first_status(*cases)


def _may_be_done(
    run: SafeguardedRun, trial: Trial, judged: Judgement, old: Line, settings: Settings
) -> Array:
    state, evidence = run.state, run.state.evidence
    # The next step: that of the metric, or in proportion to the last. In a search, the whole
    # bracket counts, since after a steep wall the next trial is tiny wherever the minimum is.
    alpha = trial.sample.step * judged.ratio
    if state.metric is not None:
        alpha = jnp.where(state.metric.stored > 0, 1, alpha)
    ahead = jnp.where(judged.accepted, alpha, state.search.high.step) * jnp.sqrt(state.line.dd)
    distance = ahead + jnp.abs(1 - 1 / judged.ratio) * state.move
    size = jnp.maximum(trial.size, ZERO_SHARE * state.watch.size)
    # Once a short step has misled, only a step near rounding counts.
    tolerance = x_tolerance(settings)
    tolerance = jnp.where(evidence.verdicts > 0, min(8 * settings.x_eps, tolerance), tolerance)
    settled = trial.finite & (distance <= tolerance * size)
    cornered = (settled | judged.failed & ~old.predicted) & ~evidence.contradicted

    fall = state.watch.first_value - run.point.value
    dwindled = (evidence.verdicts == 0) & (jnp.abs(run.point.value) < settings.value_eps**3 * fall)
    overdue = (
        settings.scaled & (run.nit >= OVERDUE << 2 * evidence.verdicts) & (evidence.verdicts < 8)
    )
    return cornered & ~state.moved | judged.accepted & (dwindled | overdue)


def doubts(settings: Settings) -> tuple[Status, ...]:
    return (Status.CONVERGED, Status.STALLED) if settings.automatic_gtol else ()


def question(run: SafeguardedRun) -> tuple[Question, SafeguardedRun]:
    """The line is over, and leaves its memory to the verdict."""
    state, line = run.state, run.state.line._replace(origin=(), grad=(), direction=())
    asked = Question(run.point, state.evidence.start, line.scale, state.watch.first_value, run.nfev)
    return asked, run._replace(state=state._replace(line=line))


def settle(run: SafeguardedRun, verdict: Verdict, task: Task) -> SafeguardedRun:
    evidence, point = run.state.evidence, run.point
    falling = watching.is_lower(point.value, evidence.judged_value, task.settings)
    closing = verdict.bowl.gain / verdict.unit < evidence.judged_gain / 10
    hopeful = falling | closing | verdict.lower
    # A plateau has no gradient either, but is left wherever a probe has found lower ground.
    never_left = (run.nit == 0) & (point.grad_norm == 0) & ~verdict.featureless
    drifted = verdict.bowl.drift > jnp.where(evidence.verdicts > 1, DRIFT, 2 * DRIFT)
    descends = verdict.lower | (
        vectors.dot(vectors.scale(verdict.unit, point.grad), verdict.move) < 0
    )
    status = first_status(
        (~verdict.complete, run.status | Detail.DUE),
        (verdict.lower & verdict.concave & never_left, Status.CONVERGED | Detail.SADDLE),
        (verdict.runaway, Status.STALLED | Detail.RUNAWAY),
        (verdict.bowl.contradicted, Status.LINE_SEARCH_FAILED),
        (verdict.passed & verdict.featureless, Status.STALLED | Detail.FLAT),
        (verdict.tolerable & drifted, Status.STALLED | Detail.RUNAWAY),
        (verdict.passed & verdict.exact, Status.CONVERGED | Detail.VERIFIED),
        (verdict.passed, Status.PRECISION_LIMIT | Detail.VERIFIED),
        (hopeful & descends & (evidence.verdicts < MAX_VERDICTS), Status.RUNNING),
        (verdict.tolerable & verdict.featureless, Status.STALLED | Detail.FLAT),
        (verdict.tolerable, Status.PRECISION_LIMIT | Detail.VERIFIED),
        (verdict.edge, Status.LINE_SEARCH_FAILED | Detail.EDGE),
        (drifted, Status.STALLED | Detail.RUNAWAY),
        default=Status.STALLED,
    )
    return _resume(run, verdict, status == Status.RUNNING, task)._replace(status=status)


def _resume(run: SafeguardedRun, verdict: Verdict, going: Array, task: Task) -> SafeguardedRun:
    """A run that starts afresh from the verdict's lower point, or else takes its Newton step.

    One that is not `going` on keeps what a verdict reads, since a larger budget may repeat it.
    """
    state, point, bowl = run.state, run.point, verdict.bowl
    line, metric = state.line._replace(unit=verdict.unit), state.metric
    if line.scale is not None:
        line = line._replace(scale=vectors.select(going, bowl.scale, line.scale))
    if isinstance(metric, Dense) and bowl.inverse is not None:
        metric = metric.holding(bowl.inverse)
    elif metric is not None:
        metric = metric.forget(jnp.bool(True))
    origin = point._replace(
        x=vectors.only_if(going, *point.x), grad=vectors.only_if(going, *point.grad)
    )
    line = aim(line, origin, vectors.only_if(going, *verdict.move), task)
    landing = vectors.select(verdict.lower, line.at(jnp.ones_like(line.dd), task.box), point.x)
    size = vectors.max_norm(vectors.divide(landing, line.scale))
    watch = state.watch._replace(
        last_progress=run.nit, size=state.watch.size if line.scale is None else jnp.maximum(size, 1)
    )
    old = state.evidence
    evidence = old._replace(
        verdicts=old.verdicts + going.astype(jnp.int32),
        judged_value=jnp.where(going, run.point.value, old.judged_value),
        judged_gain=jnp.where(going, bowl.gain / verdict.unit, old.judged_gain),
    )
    state = SafeguardedState(
        line=line,
        search=search.begin(jnp.ones_like(size)),
        metric=metric,
        watch=watch,
        fresh=verdict.lower,
        moved=state.moved | verdict.lower & going,
        failures=jnp.where(verdict.lower & going, jnp.int32(SENT), 0),
        move=jnp.where(verdict.lower, first_move(size), jnp.sqrt(line.dd)),
        seen_noise=jnp.maximum(state.seen_noise, jnp.where(going, bowl.noise / verdict.unit, 0)),
        evidence=evidence,
    )
    return run._replace(state=state)
