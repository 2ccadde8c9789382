"""What each command does."""

import inspect
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import kalmanjax as kj

from ..analysis.backtests.fitted import fitted_rows
from ..catalog.spacing import ROW_SPACING
from ..inference.results import at_rows
from ..learning.noise import without_process_noise
from ..learning.population.cohort import Cohort
from ..learning.series import padded_alike
from ..model.definition.signature import output_space
from ..model.leaves import check_level, with_fields
from .choices import Setup, chosen_setup, listed, literal, named_methods, named_model, pairs
from .messages import NOT_CONVERGED, in_flags, printable, say
from .options import (
    FitJob,
    Job,
    MethodOptions,
    ModelOptions,
    RandomOptions,
    ReadOptions,
    ResultOptions,
    RowOptions,
    Texts,
)
from .petab import fit_problem
from .reading import Series, futures, planned, read_series
from .showing import draw_outputs, draw_states, first, with_outputs
from .writing import (
    check_targets,
    draw_series,
    is_json,
    panel_count,
    save_figure,
    stacked,
    write_table,
)

_PELTS = (2, 5, 10, 20, 50, 100, 200)
# Typical innovations of this many standard deviations suggest a mistake, not just a rough model.
_FAR = 5


def demo(picture: Path) -> None:
    check_targets(ResultOptions(plot=picture))
    say("Fitting a predator-prey ODE to the Hudson Bay hare and lynx pelts, 1900-1920.")
    model, data = kj.catalog.predator_prey(), kj.catalog.pelts_data()
    fit = kj.fit(model, data)
    print(fit.summary(), flush=True)

    past = kj.smooth(fit.model, data)
    future = kj.forecast(fit.model, data, t=np.linspace(1920, 1932, 49))
    figure = kj.plot.forecast(future, past, show="states")
    for axis, name in zip(figure.axes, model.state_names, strict=True):
        # The states are logarithms.
        limits = axis.get_ylim()
        axis.set_yticks(np.log(_PELTS), map(str, _PELTS))
        axis.set(ylim=limits, ylabel=f"{name} (1000 pelts)")
    figure.axes[-1].set_xlabel("year")
    save_figure(figure, picture)


def models(name: str | None) -> None:
    if name is not None:
        return print(printable(repr(named_model(name))))
    rows = {}
    for name, build in kj.catalog.models().items():
        model, about = build(), (inspect.getdoc(build) or "").partition("\n")[0]
        rows[name] = len(model.state_names), len(model.output_names), about
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["states", "outputs", "about"])
    write_table(table.rename_axis("model"), None)


def simulate(
    options: ModelOptions, plan: RowOptions, results: ResultOptions, read: ReadOptions, seed: int
) -> None:
    check_targets(results, plan.inputs, *(read.merge or ()), options.fit)
    model, _, fit = chosen_setup(options)[0]
    t, u, known, doses = planned(plan, model, read, _spacing(options))
    key = jax.random.key(seed)
    states, data = kj.simulate(fit or model, t, key=key, u=u, params=known, doses=doses)
    inputs = model.inputs or [f"u{i}" for i in range(data.u.shape[1])]
    names = [*model.output_names, *inputs, *(f"true_{name}" for name in model.state_names)]
    values = np.hstack([data.y, data.u, states])
    write_table(pd.DataFrame(values, pd.Index(t, name="t"), pd.Index(names)), results.out)
    if results.plot is not None:
        save_figure(kj.plot.simulation(model, states, data), results.plot)


def _loaded(job: Job, *sources: Any, saves_fit: bool = False) -> tuple[Setup, Any, Series]:
    """The model, the method and the data. No result may replace that, or any of `sources`."""
    check_targets(job.results, job.data, *(job.read.merge or ()), *sources, saves_fit=saves_fit)
    setup, method = chosen_setup(job.setup, job.how)
    return setup, method, read_series(job.data, setup.model, job.read)


def estimate(verb: str, job: Job, outputs: bool) -> None:
    (setup, method, series), results = _loaded(job, job.setup.fit), job.results
    found = _estimates(getattr(kj, verb), setup, series, method, job.how.seed)
    _warn_if_far(found)
    tables = {
        label: with_outputs(each, series[label]) if outputs else each.to_dataframe()
        for label, each in found.items()
    }
    write_table(stacked(tables, job.read.series_column), results.out)
    if method.has_likelihood and setup.fit is None:
        say(f"Log-likelihood {sum(float(each.log_likelihood) for each in found.values()):.6f}")
    if outputs:
        draw_outputs(results.plot, series, found)
    else:
        draw_states(results.plot, setup, series, found)


def forecast(job: Job, plan: RowOptions, level: float) -> None:
    check_level(level)
    (setup, method, series), results = _loaded(job, plan.inputs, job.setup.fit), job.results
    key = jax.random.key(job.how.seed)
    later = futures(plan, setup.model, job.read, series)
    past = _estimates(kj.filter, setup, series, method, job.how.seed)
    _warn_if_far(past)
    if setup.fit is None:
        found = {
            label: kj.forecast(
                setup.of(label), series[label], method, t=t, u=u, doses=doses, key=key
            )
            for label, (t, u, doses) in later.items()
        }
    else:
        t, u, doses = map(list, zip(*later.values(), strict=True))
        u = None if u[0] is None else u
        each = kj.forecast(setup.fit, _listed(series), t=t, u=u, doses=doses)
        found = dict(zip(series, each, strict=True))
    tables = {label: each.to_dataframe(level=level) for label, each in found.items()}
    write_table(stacked(tables, job.read.series_column), results.out)
    panels = panel_count(results.plot, first(found)._output_space)

    def draw(label: Any, axes: Any) -> None:
        kj.plot.forecast(found[label], past[label], level=level, ax=axes)

    draw_series(results.plot, list(found), panels, draw)


def backtest(job: Job, steps: int, start: int | None, level: float) -> None:
    check_level(level)
    (setup, method, series), results = _loaded(job, job.setup.fit), job.results
    if setup.fit is not None:
        raise ValueError(
            "a subject's random effects come from all its rows, so its forecasts would have seen "
            "their own future: leave out --fit, and use --set and --track"
        )
    found, key = {}, jax.random.key(job.how.seed)
    for label, data in series.items():
        row = start or fitted_rows(setup.of(label), data).start
        found[label] = kj.backtest(setup.of(label), data, method, steps=steps, start=row, key=key)
    tables = {label: each.to_dataframe(level) for label, each in found.items()}
    text = _by_series({x: in_flags(each._described(tables[x], level)) for x, each in found.items()})
    write_table(stacked(tables, job.read.series_column), results.out, text)
    if results.plot is None:
        return
    from ..plot.canvas import MOST_PANELS

    each = len({1, steps})
    panels = each * min(
        panel_count(results.plot, first(found)._ahead._output_space), MOST_PANELS // each
    )

    def draw(label: Any, axes: Any) -> None:
        kj.plot.backtest(found[label], level=level, ax=axes)

    draw_series(results.plot, list(found), panels, draw)


def fit(
    given: FitJob,
    free: Texts,
    per_series: Texts,
    effects: RandomOptions,
    least_squares: bool,
    loss: str,
    outputs: bool,
    **search: Any,
) -> None:
    if Path(given.setup.model).suffix.lower() in (".yaml", ".yml"):
        others = {"--free": free, "--per-series": per_series, "--least-squares": least_squares}
        others |= {"--loss": loss != "linear", "random effects": effects != RandomOptions()}
        return fit_problem(given, others, **search)
    if given.data is None:
        raise ValueError("DATA is missing: only a PEtab problem's YAML file brings its own")
    job = Job(given.setup, given.data, given.how, given.results, given.read)
    if least_squares and effects != RandomOptions():
        raise ValueError("--least-squares has no random effects: leave it out, or --random")
    if loss != "linear" and not least_squares:
        raise ValueError("--loss needs --least-squares")
    if least_squares and (job.how.track or job.how.method != MethodOptions.method):
        raise ValueError("--least-squares runs no filter: leave out --method and --track")
    ((model, *_), method, series), results = _loaded(job, saves_fit=True), job.results
    data = series[None] if job.read.series_column is None else _listed(series)
    search |= {"free": listed(free) or None, "per_series": listed(per_series) or None}
    key = jax.random.key(job.how.seed)
    if least_squares:
        found = kj.least_squares(model, data, key=key, loss=loss, **search)
    else:
        random = {name: literal(x) for name, x in pairs(listed(effects.random), "--random").items()}
        search |= asdict(effects) | {"random": random or None, "held": listed(effects.held)}
        found = kj.fit(model, data, method, key=key, **search)
    saves = is_json(results.out)
    if saves and results.out is not None:
        found.save(results.out)
    write_table(found.to_dataframe(), None if saves else results.out, in_flags(found.summary()))
    if saves:
        say(f"Wrote {results.out}")
    setup = Setup(found.models[0], dict(zip(map(str, series), found.models, strict=True)))
    if results.plot is not None and least_squares:
        _draw_curves(results.plot, setup, series)
    elif results.plot is not None and found.effects is not None:
        save_figure(kj.plot.individuals(found), results.plot)
    elif results.plot is not None:
        estimates = _best_estimates(setup, series, found.method, job.how.seed)
        if outputs:
            draw_outputs(results.plot, series, estimates)
        else:
            draw_states(results.plot, setup, series, estimates)
    if not found.converged:
        raise SystemExit(NOT_CONVERGED)


def diagnose(job: Job) -> None:
    results, key = job.results, jax.random.key(job.how.seed)
    setup, method, series = _loaded(job, job.setup.fit)
    if setup.fit is not None:
        write_table(setup.fit.predictions(_listed(series)).set_index(["series", "t"]), results.out)
        if results.plot is not None:
            save_figure(kj.plot.goodness_of_fit(setup.fit, _listed(series)), results.plot)
        return
    if results.plot is not None and job.read.series_column is not None:
        raise ValueError("the picture of the checks shows one series: leave out --plot or --series")
    found = {
        label: _advised_in_flags(kj.diagnose(setup.of(label), data, method, key=key))
        for label, data in series.items()
    }
    table = stacked(
        {label: each.to_dataframe() for label, each in found.items()}, job.read.series_column
    )
    text = _by_series({label: each.summary() for label, each in found.items()})
    write_table(table, results.out, text)
    if results.plot is not None:
        save_figure(kj.plot.innovations(found[None]), results.plot)


def compare(
    options: ModelOptions,
    path: Path | None,
    names: list[str],
    runs: int | None,
    seed: int,
    plan: RowOptions,
    results: ResultOptions,
    read: ReadOptions,
) -> None:
    check_targets(results, path, *(read.merge or ()), plan.inputs, options.fit)
    setup, methods = chosen_setup(options)[0], named_methods(names)
    if path is None:
        t, u, known, doses = planned(plan, setup.model, read, _spacing(options))
        if doses is not None:
            raise ValueError("simulated series are compared without doses: give DATA instead")
        model = setup.model.replace(params=known)
        found = kj.monte_carlo(
            model, t, methods=methods, runs=runs or 100, key=jax.random.key(seed), u=u
        )
        table, scores = found.to_dataframe(), ["rmse", "nees", "coverage"]
    elif runs or plan != RowOptions():
        raise ValueError("--runs, --rows, --dt and --inputs are for simulated series, without DATA")
    else:
        series = read_series(path, setup.model, read)
        rows = {name: _scores(name, setup, series, each, seed) for name, each in methods.items()}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
        scores = ["log_likelihood", "nis"]
    shown = None if path else table[[*scores, "failed"]].to_string(float_format="%.4g")
    write_table(table, results.out, shown)
    if results.plot is not None:
        save_figure(kj.plot.comparison(table, scores=scores), results.plot)


def _by_series(texts: dict[Any, str]) -> str:
    return "\n\n".join(("" if x is None else f"Series {x}\n") + text for x, text in texts.items())


def _listed(series: Series) -> kj.DataList:
    return kj.DataList(series.values(), series)


def _advised_in_flags(found: kj.Diagnostics) -> kj.Diagnostics:
    checks = {name: replace(c, advice=in_flags(c.advice)) for name, c in found.checks.items()}
    return replace(found, checks=checks)


def _spacing(options: ModelOptions) -> float:
    return ROW_SPACING.get(options.model.partition(":")[0].lower().replace("-", "_"), 1.0)


def _estimates(
    verb: Callable[..., kj.Estimate], setup: Setup, series: Series, method: Any, seed: int
) -> dict[Any, kj.Estimate]:
    """Series are padded to one length, so that they share a compilation."""
    every, found = list(series.values()), {}
    if setup.fit is None:
        cohort = Cohort.of(list(map(setup.of, series)), [method] * len(every), every)
    else:
        cohort = setup.fit._roster.cohort(every, list(series))
    alike = every if len(every) == 1 else padded_alike(every, cohort.models)
    for i, ((label, data), padded) in enumerate(zip(series.items(), alike, strict=True)):
        try:
            each = cohort.estimate(
                i, lambda x, _, y=padded: verb(x, y, method, key=jax.random.key(seed))
            )
        except kj.EstimationError as error:
            if label is None:
                raise
            raise RuntimeError(f"series {label!r}: {error}") from None
        each = each if padded is data else at_rows(each, slice(len(data)))
        found[label] = with_fields(each, t=data.t, _index=data.index)
    return found


def _best_estimates(setup: Setup, series: Series, method: Any, seed: int) -> dict[Any, kj.Estimate]:
    try:
        return _estimates(kj.smooth, setup, series, method, seed)
    except TypeError:
        return _estimates(kj.filter, setup, series, method, seed)


def _warn_if_far(found: dict[Any, kj.Estimate]) -> None:
    if not all(each.has_covariance for each in found.values()):
        return
    sizes = np.vstack([np.abs(each.innovation) / each.innovation_std for each in found.values()])
    names = first(found)._output_space.tangent_names
    for name, column in zip(names, sizes.T, strict=True):
        if (seen := column[~np.isnan(column)]).size and np.median(seen) > _FAR:
            say(
                f"Warning: {name!r} is typically {np.median(seen):.3g} standard deviations from "
                "its prediction. Check its units, whether the model expects its log (--log), and "
                "Q and R. kalmanjax diagnose says more."
            )


def _draw_curves(path: Path, setup: Setup, series: Series) -> None:
    """The noise-free outputs: a smoother that is sure of its model never leaves them."""
    calm = Setup(setup.model, {k: without_process_noise(each) for k, each in setup.own.items()})
    draw_outputs(path, series, _estimates(kj.smooth, calm, series, None, 0))


def _scores(name: str, setup: Setup, series: Series, method: Any, seed: int) -> dict[str, Any]:
    """How well a method predicts each row from those before."""
    from ..analysis.diagnostics.probes import whitened

    outputs = output_space(setup.model, len(setup.model.input_names)).tangent_names
    scores = dict.fromkeys(["log_likelihood", "nis", *(f"rmse_{n}" for n in outputs)], np.nan)
    try:
        found = _estimates(kj.filter, setup, series, method, seed).values()
    except RuntimeError as error:
        say(f"Warning: {name} failed: {in_flags(str(error))}")
        return scores | {"failed": 1.0}
    scores["log_likelihood"] = sum(float(each.log_likelihood) for each in found)
    errors = pd.DataFrame(np.vstack([each.innovation for each in found]))
    scores |= {f"rmse_{n}": (errors[i] ** 2).mean() ** 0.5 for i, n in enumerate(outputs)}
    if all(each.has_covariance for each in found):
        white = pd.DataFrame(np.vstack([whitened(each) for each in found]))
        scores["nis"] = (white**2).sum(axis="columns", min_count=1).mean()
    return scores | {"failed": 0.0}
