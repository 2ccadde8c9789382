"""What to do about a check that has failed, given what has been fitted already."""

from ...learning.estimates import Estimates
from ...model import Model
from ...model.distributions.families import Counts

_PATTERNS = {"whiteness", "bias", "inputs"}


def advice(
    name: str,
    multiples: dict[str, float] | None,
    left: set[str],
    model: Model,
    fit: Estimates | None,
    given: set[str],
) -> str:
    """For the check `name`. `left` are those that still fail with these `multiples` of Q and R.

    Those are None if none were tried. `given` are the parameters that come with the data.
    """
    fitted = set() if fit is None else {block.name for block in fit.unknowns.blocks}
    held = [x for x in model.param_names if x not in fitted | given]
    families = model.family.values() if isinstance(model.family, dict) else [model.family]
    if left and name not in _PATTERNS and any(isinstance(x, Counts) for x in families):
        return (
            "The family may not suit the counts. Look at any outlying rows, and if the counts "
            "scatter more than a Poisson's, use kj.NegativeBinomial and fit its k."
        )
    if left & _PATTERNS:
        start = "There is a" if multiples is None else "No multiple of Q and R removes the"
        return f"{start} pattern{_for_a_pattern(fit, held)}"
    if "outliers" in left or (name == "normality" and name in left):
        return (
            "Look at the outlying rows. Mark wrong values NaN, transform skewed outputs (take "
            "logs), or allow heavy tails with family=kj.StudentT(4)."
        )
    if name in left or not multiples:
        if {"Q", "R"} <= fitted:
            return (
                "The fitted Q and R do not suit every output. Give each entry a variance of its "
                "own, or let the noise grow with the level, as with log_states= or a function R."
            )
        return "Q and R are out of proportion between outputs: fit them as vectors with kj.fit."
    wrong = " and ".join(_wrong_by(*each) for each in multiples.items())
    if multiples.keys() <= fitted:
        return (
            f"{wrong} for these rows, although that was fitted. If the fit saw other rows, the "
            "noise has changed since. Otherwise read its notes: a bound or prior may have held it."
        )
    text = f"{wrong}. Tune the noise with kj.fit(model, data, free=['Q', 'R'])."
    if multiples.get("Q", 1) > 1 and held:
        return f"{text} A larger Q can also hide a wrong parameter, so fit those first."
    return text


def _for_a_pattern(fit: Estimates | None, held: list[str]) -> str:
    if fit is None and held:
        return (
            ": a term is probably missing from the model, or a parameter is wrong. Fit the "
            "parameters with kj.fit, and look at kj.plot.innovations."
        )
    text = ": a term is probably missing from the model, which kj.plot.innovations may show."
    if fit is None:
        return text
    text = f", and the fit has left it{text} The search may also have missed the maximum: try "
    unfitted = f" These kept their given values: {', '.join(held)}." if held else ""
    return f"{text}starts=10.{unfitted}"


def _wrong_by(name: str, multiple: float) -> str:
    ratio = float(f"{max(multiple, 1 / multiple):.2g}")
    if multiple < 1e-4:
        return f"{name} is far too large"
    return f"{name} is about {ratio:g} times too {'small' if multiple > 1 else 'large'}"
