"""The winning quantum run on an error-corrected computer, against the classical winner on a core.

Both times are computed from counts and from the assumptions in `Machine`, and not from a clock.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from qrkhs._core.errors import InputError, first_line
from qrkhs.envs import TabularMDP
from qrkhs.experiments.comparison.measured import Measured
from qrkhs.experiments.comparison.plan import Plan
from qrkhs.experiments.comparison.question import text_of
from qrkhs.experiments.comparison.runs import using_threads
from qrkhs.experiments.comparison.series import Series, Step
from qrkhs.experiments.comparison.starts import fresh_trainer
from qrkhs.experiments.comparison.verdict import number
from qrkhs.experiments.fault_tolerant.machine import Machine
from qrkhs.experiments.fault_tolerant.totals import RunCost, run_cost
from qrkhs.experiments.fault_tolerant.usage import Usage
from qrkhs.trainers import Callback, Trainer

Entry = dict[str, Any]  # "fault_tolerant" in summary.json

_UNITS = {"years": 365.25 * 86400, "days": 86400, "hours": 3600, "s": 1, "ms": 1e-3, "µs": 1e-6}
_SIZES = "env_options", "discretise", "discretise_options", "horizon"  # settings that size a task
_DOUBLINGS, _POINTS = 60, 60_001  # how far, and how finely, the break-even size is searched for
_MAX_LOG_SECONDS = 100  # the log₂ of a time beyond which no break-even is named


def on_machine(
    results: dict[str, Measured],
    plan: Plan,
    machine: Machine,
    threads: int = 1,
    check_stop: Callable[[], None] = lambda: None,
) -> Entry:
    """Return the cost of the quantum entrant with the fewest queries, and a sentence on it.

    It is set against the classical entrant with the fewest steps. If there is no figure, the
    numbers are None and the sentence says why. `check_stop` is called often, and may raise.
    """
    if any(result.rough for result in results.values()):
        return no_figure("the comparison has not finished", machine)
    quantum = {n: r.queries for n, r in results.items() if not r.classical and r.queries}
    if not quantum:
        return no_figure("no quantum entrant trained its way to the goal", machine)
    name = min(quantum, key=quantum.__getitem__)
    if not isinstance(plan.estimators[name].config.env, TabularMDP):
        return no_figure("the task has no table from which to build its circuits", machine)
    if results[name].depth <= 1:
        return no_figure(f"{name} ran no circuit of more than one oracle call", machine)
    try:
        with using_threads(threads), warnings.catch_warnings(action="ignore"):
            cost = run_cost(_deepest_run(name, results[name], plan, check_stop), machine)
    except Exception as error:  # a user's code runs here, and must not lose the comparison
        return no_figure(f"{name} cannot be costed, since {first_line(error)}", machine)
    sentence = (
        f"With error correction{_changed_assumptions(machine)}, a run of {name} would take "
        f"{number(cost.physical_qubits)} physical qubits and {duration(cost.seconds)}"
    )
    steps = {n: r.steps for n, r in results.items() if r.classical and r.steps is not None}
    rival = min(steps, key=steps.__getitem__, default=None)
    seconds = None if rival is None else steps[rival] / machine.steps_per_second
    if seconds is None:
        sentence += ", and no classical entrant has a count of steps to the goal"
    else:
        sentence += f", against {duration(seconds)} of sampling on one core for {rival}"
    names = {"quantum": name, "classical": rival, "classical_seconds": seconds}
    return no_figure("", machine) | asdict(cost) | names | {"sentence": f"{sentence}."}


def _changed_assumptions(machine: Machine) -> str:
    """Return those that differ from the defaults, such as " (failure = 0.01)"."""
    defaults = asdict(Machine())
    changed = [f"{k} = {v:g}" for k, v in asdict(machine).items() if v != defaults[k]]
    return f" ({', '.join(changed)})" if changed else ""


def no_figure(reason: str, machine: Machine) -> Entry:
    """Return an entry whose numbers are all None, for this `reason`."""
    keys = "quantum", *(f.name for f in fields(RunCost)), "classical", "classical_seconds"
    sentence = f"There is no figure for an error-corrected computer: {reason}."
    return {"sentence": sentence, **dict.fromkeys(keys), "machine": asdict(machine)}


def _deepest_run(name: str, result: Measured, plan: Plan, check_stop: Callable[[], None]) -> Usage:
    """Repeat the seed with the deepest circuit up to the queries to target, and record its usage.

    A trace does not say which experiments were run. This seed's machine is enough for any other.
    """
    ends = [  # a failed run's last iteration is not complete
        min(trace.iteration_at(result.queries or 0), len(trace.values) - 1 - bool(trace.failure))
        for trace in result.traces
    ]
    index = max(range(len(ends)), key=lambda i: result.traces[i].depths[ends[i]])
    setting = plan.setting(name, result.options, result.budget, result.lr)
    config, usage, spent = plan.config(setting, result.first_seed + index), Usage(), []

    class StopAtTarget(Callback):
        def on_iteration_end(self, trainer: Trainer) -> None:
            spent.append(trainer.metrics.get("estimator/queries", 0))
            trainer.should_stop |= trainer.iteration >= ends[index]
            check_stop()

    trainer = fresh_trainer(config)
    if trainer.estimator.backend not in ("emulator", "statevector"):
        raise InputError("its jobs would have to be sent to the backend again")
    trainer.estimator = usage.recording(trainer.estimator)
    trainer.callbacks.append(StopAtTarget())
    trainer.fit(config.iterations, **config.given("total_steps"))
    if usage.calls + usage.samples != sum(spent) or not usage.circuits:
        raise InputError("its circuits were not all run by the trainer's own estimator")
    if trainer.queries != result.traces[index].queries[ends[index]]:
        raise InputError("its run came out differently when it was repeated")
    usage.steps += (trainer.queries - sum(spent)) * trainer.env.horizon  # a critic's rollouts
    return usage


def along(series: Series, entries: list[Entry]) -> Entry:
    """Return the last of `entries`, one for each step of `series`, with the break-even size."""
    try:
        even = _break_even(series, entries)
        clause = (
            f"extrapolating from the measured sizes, the two sides break even at about "
            f"{series.name} = {even['value']:.3g}, with {number(even['physical_qubits'])} physical "
            f"qubits and {duration(even['seconds'])} each"
        )
        if not even["significant"]:
            clause += ", but the difference in their growth is not statistically significant"
    except _NoBreakEven as reason:
        even, clause = None, f"no break-even size can be extrapolated, since {reason}"
    last = entries[-1]
    keys = "quantum", "physical_qubits", "seconds", "classical", "classical_seconds"
    sizes = [
        {"value": step.value, **{key: entry[key] for key in keys}}
        for step, entry in zip(series.steps, entries, strict=True)
    ]
    place = f"At {series.name} = {text_of(series.steps[-1].value)}"
    first = last["sentence"][0].lower() + last["sentence"][1:-1]
    return last | {"sentence": f"{place}, {first}; {clause}.", "break_even": even, "sizes": sizes}


class _NoBreakEven(Exception):
    """The message says why the series gives no size at which the two times are equal."""


def _break_even(series: Series, entries: list[Entry]) -> dict[str, Any]:
    """Extrapolate both sides' times to the size at which they are equal.

    Each side's queries follow the series' own law, which is exponential in the size or a power of
    it. The seconds of a query and the physical qubits are always powers of the size. Only harder
    tasks are searched: towards easier ones, the fitted lines fall below a single query.
    """
    if series.key.partition(".")[0] not in _SIZES or series.scale is None:
        raise _NoBreakEven(f"{series.name} is not a size of the task")
    steps, timed = [], []
    for step, entry in zip(series.steps, entries, strict=True):
        known = entry["classical_seconds"] and step.value > 0
        winners = {side: step.entrants[entry[side]] for side in ("quantum", "classical") if known}
        steps.append(Step(step.value, winners, {}))
        timed += [(step.value, winners, entry)] if known else []
    if len(timed) < 2:
        raise _NoBreakEven("both sides have a time at fewer than two sizes")
    slopes = Series(series.key, steps).slopes
    ours, theirs = slopes["quantum"], slopes["classical"]
    values = np.array([value for value, _, _ in timed], dtype=float)
    sign = np.sign(max(ours.slope, theirs.slope, key=abs)) or 1  # the direction of harder tasks
    start = values.min() if sign > 0 else values.max()
    sizes = start * 2 ** (sign * np.linspace(0, _DOUBLINGS, _POINTS))

    def extended(measured: Any, axis: Callable[[np.ndarray], np.ndarray] = np.log2) -> np.ndarray:
        """Fit log₂(measured) as a line over `axis`, and return that line at `sizes`."""
        return np.polyval(np.polyfit(axis(values), np.log2(measured), 1), axis(sizes))

    def log_seconds(side: str, key: str) -> np.ndarray:
        queries = np.array([winners[side].queries for _, winners, _ in timed], dtype=float)
        seconds = np.array([entry[key] for _, _, entry in timed])
        law = np.log2 if series.scale == "log" else np.asarray
        return extended(queries, law) + extended(seconds / queries)

    quantum = log_seconds("quantum", "seconds")
    classical = log_seconds("classical", "classical_seconds")
    faster = quantum <= classical
    if faster[0]:
        raise _NoBreakEven("the quantum side is already the faster at the easiest measured size")
    at = int(faster.argmax())
    if not faster[at] or quantum[at] > _MAX_LOG_SECONDS:
        raise _NoBreakEven("the quantum side does not catch up on these trends")
    spread = math.hypot(ours.high - ours.low, theirs.high - theirs.low) / 2
    qubits = extended([float(entry["physical_qubits"]) for _, _, entry in timed])[at]
    return {
        "value": float(sizes[at]),
        "seconds": float(2 ** quantum[at]),
        "physical_qubits": float(2**qubits),
        "significant": abs(theirs.slope - ours.slope) > spread,
    }


def duration(seconds: float) -> str:
    """Format a time in the largest unit of which it has at least two, such as "159 s"."""
    unit = next((unit for unit, size in _UNITS.items() if seconds >= 2 * size), "µs")
    return f"{number(seconds / _UNITS[unit])} {unit}"
