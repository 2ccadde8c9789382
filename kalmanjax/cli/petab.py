"""`kalmanjax fit` on a PEtab problem."""

import sys
from pathlib import Path
from typing import Any

import jax

import kalmanjax as kj

from .messages import NOT_CONVERGED, in_flags, say
from .options import FitJob, MethodOptions, ReadOptions
from .writing import check_targets, is_json, save_figure, write_table


def fit_problem(job: FitJob, others: dict[str, Any], **search: Any) -> None:
    """`others` has the options that do not apply, and whether each was given."""
    results = job.results
    others |= {"DATA": job.data, "--fit": job.setup.fit, "--set": job.setup.set}
    others |= {"--method or --track": job.how != MethodOptions(seed=job.how.seed)}
    others |= {"the options for reading data": job.read != ReadOptions()}
    if given := [name for name, is_given in others.items() if is_given]:
        raise ValueError(f"a PEtab problem says itself what to fit: leave out {', '.join(given)}")
    problem = kj.read_petab(Path(job.setup.model))
    check_targets(results, *problem._tables.files, saves_fit=True)
    found = problem.fit(key=jax.random.key(job.how.seed), **search)
    saves = is_json(results.out)
    if saves and results.out is not None:
        found.save(results.out)
        say(f"Wrote {results.out}")
    say(in_flags(found.summary()) + "\n" * sys.stdout.isatty())
    table = problem.simulations(found.values).dropna(axis="columns", how="all")
    write_table(table.set_index("observableId"), None if saves else results.out)
    if results.plot is not None:
        save_figure(kj.plot.experiments(problem, found.values), results.plot)
    if not found.converged:
        raise SystemExit(NOT_CONVERGED)
