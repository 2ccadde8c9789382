"""Write the page of capabilities from the record."""

from pathlib import Path

from .cells import TRANSFORMS, VERBS, Cell
from .methods import METHODS
from .problems import DYNAMICS, FEATURES, PLAIN
from .record import OK

PATH = Path(__file__).parents[2] / "docs" / "capabilities.md"

_PAGE = """\
# What each method takes

<!-- Written by `python -m benchmarks.grid`: change benchmarks/grid/page.py, not this file. -->

| Mark | Meaning |
|---|---|
| ● | Accepted, and run with sane numbers |
| ○ | Accepted, but not in the sample that was run |
| - | Refused, by a `TypeError` that names an alternative |
| ! | Accepted, but a run failed |

A wrapper such as `Joint` or `Gated` takes no more than the method inside it. Here that is an EKF,
except for a UKF in `Joint` and a KF in `Parallel`. Nothing bounds a future unknown input, so the
forecasts of `UnknownInput` have no finite band, and those of its ensemble form fail.

## Verbs, dynamics and transforms

"linear" and "linear ODE" are built from `kj.Linear`; "map" is a nonlinear `kj.Discrete`.
"random effects" is `kj.log_likelihood` with `random=`, on which a population's fit rests.

{verbs}

## Model features

A feature counts as accepted if it is so with any of the method's kinds of dynamics. "jump",
"event", "switch", "stiff" and "doses" need an ODE, and "cross_cov", "period" and "gap" discrete
dynamics. "noise function" is an `R` that depends on the state, "variance" is what a sensor reports,
and "stiff" is the implicit solver. Every model here also has an input, uneven times and missing
entries.

{features}

## How this is checked

`python -m benchmarks.grid` writes this page, and resumes where it was stopped. It works in two
parts.

1. **Refusals.** Each method's own checks are traced, without compiling, for every verb and for
   every kind of dynamics with every single feature. That leaves {cells:,} cells of method, verb,
   dynamics, feature and transform.
2. **Runs.** Each cell takes seconds to compile, so a sample is run: {runs} runs, with up to five
   features in each. They hold {covered} of the {pairs} accepted pairs of a method with a verb,
   kind of dynamics, feature or transform. Left to finish, the command runs every such
   pair. `--all` runs every cell instead, which takes days and has not been done.

A run is sane if it does not fail, removes over half of the prior's error, and has standard
deviations between zero and the prior's, or else a likelihood in the expected range. Derivatives
must match central differences to 0.1%, except those of particle filters, which must be finite.
`jit` runs are in float32 and the others in float64. This finds broken combinations; each method's
own tests check its accuracy.

The default tests decide a seeded sample of the refusals again, and repeat a few of the runs.
"""


def _mark(record, method, level):
    if level in VERBS:
        accepted = not record.refusal(method, level)
    elif level in DYNAMICS:
        accepted = record.takes(method, level, PLAIN)
    else:
        accepted = level in TRANSFORMS or any(record.takes(method, d, level) for d in DYNAMICS)
    if not accepted:
        return "-"
    cells = {Cell.parse(text): end for text, end in record.runs.items() if text.startswith(method)}
    ends = {end for c, end in cells.items() if c.method == method and level in (*c, *c.features)}
    return "○" if not ends else "●" if ends == {OK} else "!"


def _table(record, levels):
    rows = [["Method", *levels], ["---"] * (1 + len(levels))]
    rows += [[name, *(_mark(record, name, level) for level in levels)] for name in METHODS]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def text(record):
    verbs, features = _table(record, VERBS + DYNAMICS + TRANSFORMS), _table(record, FEATURES)
    marks = verbs + features
    return _PAGE.format(
        verbs=verbs,
        features=features,
        cells=sum(1 for _ in record.whole()),
        runs=len(record.runs),
        covered=marks.count("●"),
        pairs=sum(map(marks.count, "●○!")),
    )
