"""Read and validate either version of PEtab with its own library, into one plain form."""

import functools
import math
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ...runtime.extras import from_extra
from ..sbml.files import about, document
from ..sbml.formulas import TIME, Formula
from ..sbml.mathml import operation
from ..sbml.network import Network
from ..sbml.translate import translated
from .files import in_its_own_words, is_first_version, staged
from .priors import Parameter, Prior

# The operations whose name in sympy is not just that of MathML.
_FROM_SYMPY = {"Add": "plus", "Mul": "times", "Pow": "power", "log": "ln"}
_FROM_SYMPY |= {"Equality": "eq", "Unequality": "neq", "LessThan": "leq", "GreaterThan": "geq"}
_FROM_SYMPY |= {"StrictLessThan": "lt", "StrictGreaterThan": "gt"}


class Observable(NamedTuple):
    formula: Formula
    noise: Formula
    scale: str
    is_laplace: bool

    @property
    def unit(self) -> float:
        """What brings the noise to the natural logarithm, if the scale is a logarithm."""
        return math.log(10) if self.scale == "log10" else 1.0


class Period(NamedTuple):
    """From `time` on. That of a pre-equilibration is `-inf`."""

    time: float
    changes: dict[str, Formula]


class Measurement(NamedTuple):
    experiment: str
    observable: str
    time: float
    value: float
    overrides: dict[str, Formula]


class Tables(NamedTuple):
    """In version 1, a condition does not inherit the constants of its pre-equilibration."""

    version: int
    parameters: dict[str, Parameter]
    observables: dict[str, Observable]
    experiments: dict[str, list[Period]]
    measurements: list[Measurement]
    frame: pd.DataFrame
    files: tuple[Path, ...] = ()


def read_tables(path: Path) -> tuple[Network, Tables]:
    with tempfile.TemporaryDirectory() as folder:
        config, files = staged(path, Path(folder))
        with about(files[0]):
            network = translated(document(files[0]))
        with in_its_own_words():
            read = _first_version if is_first_version(config) else _second_version
            return network, read(config, folder)._replace(files=tuple(files))


@functools.lru_cache(maxsize=4096)
def _formula(tree: Any) -> Formula:
    if tree.is_Symbol:
        return TIME if tree.name == "time" else tree.name
    if not tree.args:
        return float(bool(tree) if tree.is_Boolean else tree)
    name = type(tree).__name__
    pieces = [x for pair in tree.args for x in pair] if name == "Piecewise" else tree.args
    operands = list(map(_formula, pieces))
    if name == "ITE":
        return ("piecewise", operands[1], operands[0], operands[2])
    if name == "log" and len(operands) == 2:
        return ("log", *reversed(operands))
    is_inverse = name[:4] in ("asin", "acos", "atan", "asec", "acsc", "acot")
    return operation(
        "arc" + name[1:] if is_inverse else _FROM_SYMPY.get(name, name.lower()), operands
    )


def _first_version(config: dict, folder: str) -> Tables:
    v1, parse = from_extra("petab", "petab.v1"), from_extra("petab", "petab.v1.math").sympify_petab
    problem = v1.Problem.from_yaml(config, folder)
    for name in ("measurement", "observable", "condition", "parameter"):
        if getattr(problem, f"{name}_df") is None:
            raise ValueError(f"it names no {name} table")
    if v1.lint_problem(problem):
        raise ValueError("it is not valid")

    def filled(table: pd.DataFrame) -> dict[Any, dict[str, Any]]:
        rows = table.to_dict("index").items()
        return {
            name: {k: x for k, x in row.items() if pd.notna(x) and x != ""} for name, row in rows
        }

    def listed(row: dict, column: str) -> list[Formula]:
        each = v1.split_parameter_replacement_list(row.get(column))
        return [x if isinstance(x, str) else float(x) for x in each]

    def parameter(row: dict) -> Parameter:
        nominal, scale = float(row.get("nominalValue", math.nan)), row["parameterScale"]
        if not int(row["estimate"]):
            return Parameter(nominal, False)
        priors = []
        for use in ("objective", "initialization"):
            kind, numbers = row.get(f"{use}PriorType"), listed(row, f"{use}PriorParameters")
            priors += [
                Prior.named(kind or "parameterScaleUniform", numbers, scale) if numbers else None
            ]
        ends = float(row["lowerBound"]), float(row["upperBound"])
        return Parameter.estimated(nominal, ends, scale, *priors)

    observables = {
        name: Observable(
            _formula(parse(row["observableFormula"])),
            _formula(parse(row["noiseFormula"])),
            row.get("observableTransformation", "lin"),
            row.get("noiseDistribution") == "laplace",
        )
        for name, row in filled(problem.observable_df).items()
    }
    conditions = {
        name: {target: listed(row, target)[0] for target in row if target != "conditionName"}
        for name, row in filled(problem.condition_df).items()
    }
    frame, experiments, measurements = problem.measurement_df.reset_index(drop=True), {}, []
    for row in filled(frame).values():
        before, during = row.get("preequilibrationConditionId"), row["simulationConditionId"]
        label, name = f"{before}:{during}" if before else during, row["observableId"]
        experiments[label] = [Period(-math.inf, conditions[before])] if before else []
        experiments[label].append(Period(0.0, conditions[during]))
        overrides = {
            f"{kind}Parameter{i}_{name}": value
            for kind in ("observable", "noise")
            for i, value in enumerate(listed(row, f"{kind}Parameters"), 1)
        }
        numbers = (float(row.get(column, math.nan)) for column in ("time", "measurement"))
        measurements.append(Measurement(label, name, *numbers, overrides))  # pyright: ignore
    parameters = _by_name(parameter, filled(problem.parameter_df))
    return Tables(1, parameters, observables, experiments, measurements, frame)


def _by_name(parameter: Any, rows: dict[str, Any]) -> dict[str, Parameter]:
    found = {}
    for name, row in rows.items():
        try:
            found[name] = parameter(row)
        except (ValueError, TypeError) as error:
            raise ValueError(f"the parameter {name!r}: {error}") from None
    return found


def _second_version(config: dict, folder: str) -> Tables:
    problem = from_extra("petab", "petab.v2").Problem.from_yaml(config, folder)
    problem.assert_valid()
    has_priors = any(x.estimate and x.prior_distribution for x in problem.parameters)

    def parameter(row: Any) -> Parameter:
        nominal, ends = (
            math.nan if row.nominal_value is None else row.nominal_value,
            (row.lb, row.ub),
        )
        if not row.estimate:
            return Parameter(nominal, False)
        prior = starts = None
        if row.prior_distribution:
            prior = starts = Prior.named(row.prior_distribution, row.prior_parameters).truncated(
                *ends
            )
        elif has_priors and 0 < row.ub - row.lb < math.inf:
            prior = Prior.named("uniform", list(ends))
        # This version has no scales. Bounds that are decades apart suggest a logarithm.
        scale = "log" if 0 < 100 * row.lb <= row.ub else "lin"
        return Parameter.estimated(nominal, ends, scale, prior, starts)

    observables, placeholders = {}, {}
    for each in problem.observables:
        scale, _, family = each.noise_distribution.value.rpartition("-")
        formulas = _formula(each.formula), _formula(each.noise_formula)
        observables[each.id] = Observable(*formulas, scale or "lin", family == "laplace")
        placeholders[each.id] = [
            x.name for x in each.observable_placeholders + each.noise_placeholders
        ]
    conditions = {each.id: each.changes for each in problem.conditions}

    def period(each: Any) -> Period:
        changes = (x for name in each.condition_ids for x in conditions[name])
        return Period(each.time, {x.target_id: _formula(x.target_value) for x in changes})

    experiments = {x.id: list(map(period, x.sorted_periods)) for x in problem.experiments}
    measurements = []
    for each in problem.measurements:
        values = map(_formula, each.observable_parameters + each.noise_parameters)
        overrides = dict(zip(placeholders[each.observable_id], values, strict=False))
        where = each.experiment_id or "", each.observable_id, each.time
        measurements.append(Measurement(*where, each.measurement, overrides))
    parameters = _by_name(parameter, {x.id: x for x in problem.parameters})
    frame = problem.measurement_df
    frame = None if frame is None else frame.drop(columns="index", errors="ignore")
    return Tables(2, parameters, observables, experiments, measurements, frame)  # pyright: ignore
