"""Check a model against its data, and say in plain words what is wrong."""

import dataclasses
import functools
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy import special

from ...core import Estimator
from ...inference.estimate import Estimate
from ...learning.estimates import origin
from ...learning.printing import Printable
from ...model import Data, Model
from . import observability, probes
from . import statistics as tests
from .advice import advice
from .fitted import Fitted, allowed_for, whitened_by_the_fit
from .quantiles import quantile_residuals
from .statistics import Finding, Table
from .subjects import with_effects

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True)
class Check:
    """One diagnostic.

    Attributes:
        ok: False if the check found trouble.
        verdict: What was found.
        advice: What to do about it, or an empty string.
        p_value: The chance of such evidence under a right model; NaN if there was no test.
    """

    ok: bool
    verdict: str
    advice: str = ""
    p_value: float = float("nan")


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnostics(Printable):
    """The result of `diagnose`. Print it for the verdicts and the advice.

    Attributes:
        checks: By name: `nis`, `whiteness`, `bias`, `inputs`, `normality`, `outliers` and
            `observability`.
        standardised: Each innovation given the row's earlier ones, over its standard deviation.
            Under a right model they are independent and N(0, 1). NaN where there is none.
        nis: Each row's normalised innovation squared, whose mean is its number of outputs.
        nis_bounds: The range that holds a row's NIS with probability `level`.
        outliers: The rows that are too far from their prediction.
        noise_multiples: If the innovations fail, the factors for `"Q"` and `"R"` that the
            likelihood asks for.
        estimate: The filter's result.
        notes: What the tests have allowed for, in words.
    """

    checks: dict[str, Check]
    standardised: Float[np.ndarray, "rows m"]
    nis: Float[np.ndarray, " rows"]
    nis_bounds: tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]
    outliers: np.ndarray
    noise_multiples: dict[str, float]
    estimate: Estimate
    level: float
    notes: tuple[str, ...] = ()

    def __getattribute__(self, name: str) -> Any:
        # The tests may not have needed the filter, which is then compiled only if it is asked for.
        value = super().__getattribute__(name)
        return value() if name == "estimate" and callable(value) else value

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"estimate": self.estimate}

    @property
    def ok(self) -> bool:
        """Whether no check found trouble."""
        return all(check.ok for check in self.checks.values())

    def summary(self) -> str:
        """Each verdict, and then the advice."""
        lines = [
            textwrap.fill(f"{_mark(c):5}{name:15}{c.verdict}", 100, subsequent_indent=20 * " ")
            for name, c in self.checks.items()
        ]
        advice = dict.fromkeys(check.advice for check in self.checks.values() if check.advice)
        lines += [
            textwrap.fill(f"Advice: {text}", 100, subsequent_indent=8 * " ") for text in advice
        ]
        return "\n".join([*lines, *[textwrap.fill(note, 100) for note in self.notes]])

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each check."""
        import pandas as pd

        rows = [dataclasses.asdict(check) for check in self.checks.values()]
        return pd.DataFrame(rows, index=pd.Index(list(self.checks), name="check"))


def _mark(check: Check) -> str:
    return "-" if check.verdict.startswith("Not tested") else "ok" if check.ok else "FAIL"


def diagnose(
    model: Model | Sequence[Model],
    data: Data | Sequence[Data],
    method: Estimator | None = None,
    *,
    key: PRNGKeyArray | None = None,
    level: float = 0.95,
) -> Diagnostics:
    """Filter the data, and test whether the innovations are what the model says they should be.

    Args:
        model: The system, such as `fit.model`, or one for each series, such as `fit.models`.
            If these very models come from a fit to the same data, the tests allow for its random
            effects, or for many unknowns.
        data: One series, or a list that is tested as a whole. The result's rows are then those
            of each series in turn.
        method: The estimator; `EKF()` by default.
        key: The source of randomness, for a method that samples.
        level: A right model passes all the tests together with about this probability.
    """
    if not 0.5 <= level < 1:
        raise ValueError(f"level must lie between 0.5 and 1, such as 0.95, but got {level}")
    records, method = probes.checked_records(model, data, method, key)
    known = origin(records[0].model)
    fitted = with_effects(records, method) or allowed_for(records, method)
    records, notes = fitted.records, fitted.notes
    filtered = functools.cache(functools.partial(probes.filtered, records, method))
    fullest = max(records, key=lambda record: np.sum(~np.isnan(record.data.y)))
    model, data = fullest.model, fullest.data
    if (white := whitened_by_the_fit(records, method)) is None:
        white = np.asarray(probes.whitened(filtered()), np.float64)
    if np.all(np.isnan(white)):
        raise ValueError("the data has no measurement to check the model against")
    inputs = probes.joined(records, "u").astype(np.float64)
    is_plain = model.family is None and all(r.data.censored is None for r in records)
    by_quantiles = not (is_plain or filtered()._outputs_without_quantiles)
    gaussian, notes = is_plain or by_quantiles, notes + (_BY_QUANTILES,) * by_quantiles

    def tested(estimate: Estimate) -> tuple[Table, Table]:
        if by_quantiles:
            return fitted.residuals(quantile_residuals(estimate, probes.joined(records, "y")))
        return fitted.residuals(np.asarray(probes.whitened(estimate), np.float64))

    white, independent = fitted.residuals(white)
    scores, independent = tested(filtered()) if by_quantiles else (white, independent)
    findings = _findings(scores, independent, inputs, gaussian, by_quantiles)
    alarm = 1 - level ** (1 / max(1, sum(f is not None for f in findings.values())))
    failed = _failures(findings, alarm)

    multiples, left = None, failed
    # At fixed modes the likelihood would ask for too little noise.
    if failed - {"normality", "outliers"} and method.has_likelihood and type(fitted) is Fitted:
        gain = float(special.chdtri(1, alarm)) / 2
        multiples, rescaled = probes.best_rescaling(records, method, gain)
        left = _failures(_findings(*tested(rescaled), inputs, gaussian, by_quantiles), alarm)
    p_values = tests.row_p_values(scores, by_quantiles)
    row_alarm = 1 - (1 - alarm) ** (1 / max(1, np.sum(~np.isnan(p_values))))
    far = np.flatnonzero((p_values < row_alarm) & gaussian)

    given = {name for record in records for name in record.data.params}
    names = model.inputs or tuple(f"u{i}" for i in range(inputs.shape[1]))
    checks = {}
    for name, finding in findings.items():
        if finding is None:
            checks[name] = Check(True, f"Not tested: {_why_untested(name, inputs, independent)}.")
        elif name in failed:
            verdict = _verdict(name, finding, filtered(), names, len(far))
            remedy = advice(name, multiples, left, model, known, given)
            checks[name] = Check(False, verdict, remedy, finding.p_value)
        else:
            checks[name] = Check(True, _PASSED[name], "", finding.p_value)
    path = filtered if len(records) == 1 else lambda: probes.filtered([fullest], method)
    checks["observability"] = _observability(model, data, path)

    counts = np.sum(~np.isnan(white), axis=1)
    nis = np.where(counts > 0, np.nansum(white**2, axis=1), np.nan)
    tails = np.array([[1 + level], [1 - level]]) / 2
    bounds = tuple(special.chdtri(np.where(counts > 0, counts, np.nan), tails))
    found = checks, white, nis, bounds, far, multiples or {}, filtered, level, notes
    return Diagnostics(*found)  # pyright: ignore[reportArgumentType]


def _findings(
    white: Table, independent: Table, inputs: np.ndarray, gaussian: bool, correlated: bool
) -> dict[str, Finding | None]:
    return {
        "nis": tests.spread(independent) if gaussian else None,
        "whiteness": tests.whiteness(independent),
        "bias": tests.bias(independent) if gaussian else None,
        "inputs": tests.input_effect(independent, inputs),
        "normality": tests.normality(independent) if gaussian else None,
        "outliers": tests.outliers(white, correlated) if gaussian else None,
    }


def _failures(findings: dict[str, Finding | None], alarm: float) -> set[str]:
    return {name for name, found in findings.items() if found and found.p_value < alarm}


def _why_untested(name: str, inputs: np.ndarray, white: np.ndarray) -> str:
    if name == "inputs":
        return "no input varies over enough measurements"
    if tests.whiteness(white) is None:
        return "there are too few measurements"
    return "an output has a LogDensity"


_BY_QUANTILES = "Since the outputs are censored or not Gaussian, the tests take quantile residuals."
_PASSED = {
    "nis": "The innovations are as large as the model predicts.",
    "whiteness": "The innovations show no pattern over time.",
    "bias": "The innovations average zero.",
    "inputs": "The innovations do not follow the inputs.",
    "normality": "The innovations look Gaussian.",
    "outliers": "No row is too far from its prediction.",
}


def _verdict(name: str, found: Finding, estimate: Estimate, inputs: Any, outliers: int) -> str:
    if name == "outliers":
        return (
            f"{outliers} row(s) are too far from their prediction. The worst is row {found.where} "
            f"(t = {estimate.t[found.where]:.10g}), by {found.size:.1f} standard deviations."
        )
    if name == "inputs":
        return f"The innovations follow {inputs[found.where]!r} (correlation {found.size:.2f})."
    subject = f"The innovations of {estimate._output_space.tangent_names[found.where]!r}"
    return {
        "nis": f"{subject} have {found.size:.2g} times the predicted variance.",
        "whiteness": f"{subject} are correlated over time (up to {found.size:.2f}).",
        "bias": f"{subject} average {found.size:.2f} standard deviations, not zero.",
        "normality": f"{subject} are not Gaussian (kurtosis {found.size:.1f}; a Gaussian has 3).",
    }[name]


def _observability(model: Model, data: Data, filtered: Callable[[], Estimate]) -> Check:
    if len(model.state_names) > observability.MOST_STATES:
        return Check(True, f"Not tested: there are more than {observability.MOST_STATES} states.")
    hidden = observability.hidden_states(model, data, filtered)
    if not hidden:
        return Check(True, "The outputs determine every state.")
    return Check(
        False,
        f"The outputs do not determine {', '.join(map(repr, hidden))}.",
        "What the outputs cannot see rests on the prior alone: measure another output, or make "
        "sure of the prior.",
    )
