"""What is known of the grid, and which cell to run next."""

import dataclasses
import itertools
import json
import random
from pathlib import Path

from kalmanjax.runtime.atomic import atomic_write

from .cells import TRANSFORMS, VERBS, Cell, model_refusals, verb_refusal
from .methods import METHODS
from .problems import DYNAMICS, FEATURES, PLAIN, exists

PATH, VERSION, OK = Path(__file__).with_name("results.json"), 1, "ok"
MODELS = [(d, f) for d in DYNAMICS for f in (PLAIN, *FEATURES) if exists(d, [f])]
# One run takes several features, but fewer under the transforms that are slow to compile.
_MOST_FEATURES = {"jit": 5, "grad": 1, "vmap": 4, "jvp": 3, "hessian": 0}
# Once these have been run, others take the remaining features.
_LAST_VERBS = ("step", "backtest", "random effects")
# Quadrature is slow to compile too, so these stay out of first runs and gradients.
_COSTLY = ("counts", "Student-t")
# The sample pairs a method with each level. These are users' jobs, in which levels meet too.
_JOBS = (
    "EKF | random effects | ODE | censored + doses | grad",
    "UKF | random effects | map | counts + period | vmap",
    "Joint | smooth | ODE | log states + doses | grad",
    "EKF | smooth | ODE | censored + event + switch + stiff + doses | grad",
    "ParticleFilter | backtest | ODE | counts + event + doses | vmap",
    "Gated | log_likelihood | map | rotation | grad",
    "UKF | step | ODE | rotation | vmap",
)


@dataclasses.dataclass
class Record:
    """Each method's refusals, as `message: "verb; dynamics/feature; ..."`, and each run's end."""

    refusals: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)
    runs: dict[str, str] = dataclasses.field(default_factory=dict)

    @staticmethod
    def load():
        if not PATH.exists():
            return Record()
        saved = json.loads(PATH.read_text())
        if saved.pop("version") != VERSION:
            raise ValueError(f"{PATH} is of another version: delete it to start again")
        return Record(**saved)

    def save(self):
        text = json.dumps({"version": VERSION} | dataclasses.asdict(self), indent=1) + "\n"
        with atomic_write(PATH) as file:
            file.write(text)

    def decide(self):
        """Ask every method about every verb and model, which compiles nothing."""
        found = {name: {verb: verb_refusal(name, verb) for verb in VERBS} for name in METHODS}
        for dynamics, feature in MODELS:
            for name, message in model_refusals(METHODS, dynamics, [feature]).items():
                found[name][f"{dynamics}/{feature}"] = message
        self.refusals = {
            name: {
                message: "; ".join(key for key in each if each[key] == message)
                for message in each.values()
                if message
            }
            for name, each in found.items()
        }
        self.runs = {text: end for text, end in self.runs.items() if self.allows(Cell.parse(text))}

    def refusal(self, method, *key):
        """The message for a verb, or for a kind of dynamics and a feature; None if it is taken."""
        each = self.refusals[method].items()
        return next((text for text, keys in each if "/".join(key) in keys.split("; ")), None)

    def takes(self, method, dynamics, feature):
        return exists(dynamics, [feature]) and not self.refusal(method, dynamics, feature)

    def allows(self, cell):
        if cell.method not in self.refusals or self.refusal(cell.method, cell.verb):
            return False
        if not _suits(cell.verb, cell.features):
            return False
        return all(self.takes(cell.method, cell.dynamics, feature) for feature in cell.features)

    def whole(self):
        """Every cell that is not refused, with one feature each."""
        product = itertools.product(TRANSFORMS, MODELS, VERBS, METHODS)
        cells = (Cell(m, verb, d, (f,), transform) for transform, (d, f), verb, m in product)
        return filter(self.allows, cells)

    def levels_run(self, method):
        """The verbs, dynamics, features and transforms that the method has been run with."""
        cells = [cell for cell in map(Cell.parse, self.runs) if cell.method == method]
        return {x for c in cells for x in (c.verb, c.dynamics, *c.features, c.transform)}

    def sample(self):
        """Cells that pair each method with each level it takes. Record each before the next."""
        yield from map(Cell.parse, _JOBS)
        for transform, method in itertools.product(TRANSFORMS, reversed(METHODS)):
            if transform not in self.levels_run(method):
                yield self._freshest(method, transform)
        for method in METHODS:
            while True:
                cell = self._freshest(method, "jit")
                if {cell.verb, cell.dynamics, *cell.features} - {PLAIN} <= self.levels_run(method):
                    break
                yield cell

    def _freshest(self, method, transform):
        """A cell with as many levels as possible that are new to the method."""
        done = self.levels_run(method)
        rng = random.Random(f"{method} {transform} {len(done)}")

        def shuffled(levels):
            return rng.sample(levels, len(levels))

        waiting = _COSTLY if not done or transform == "grad" else ()

        def new_features(dynamics):
            new = [f for f in FEATURES if f not in done and f not in waiting]
            return [feature for feature in new if self.takes(method, dynamics, feature)]

        verbs = [verb for verb in shuffled(VERBS) if not self.refusal(method, verb)]
        # `fit` rests on the gradient of the likelihood, so every method runs that.
        verb = min(
            verbs,
            key=lambda v: (
                v in done,
                (v == "log_likelihood") != (transform == "grad"),
                v in _LAST_VERBS,
            ),
        )
        kinds = [d for d in shuffled(DYNAMICS) if self.takes(method, d, PLAIN)]
        most, features = _MOST_FEATURES[transform], []
        # Reverse mode through a solver is the slowest of all to compile.
        if transform == "grad":
            kinds = [d for d in kinds if "ODE" not in d]
        dynamics = min(kinds, key=lambda d: (d in done, not (most and new_features(d)), "ODE" in d))
        for feature in shuffled(new_features(dynamics)):
            is_possible = len(features) < most and _suits(verb, [feature])
            if is_possible and _go_together(method, dynamics, [*features, feature]):
                features.append(feature)
        features = sorted(features, key=FEATURES.index) or [PLAIN]
        return Cell(method, verb, dynamics, tuple(features), transform)


def _suits(verb, features):
    """A stream has no argument for doses."""
    return verb != "step" or "doses" not in features


def _go_together(method, dynamics, features):
    apart = ({"period", "gap"}, {"variance", "counts"})
    if any(pair <= set(features) for pair in apart) or ("rotation" in features and features[1:]):
        return False
    # Each of these would take the place of the full R, or cannot use it.
    if "full Q, R" in features and {"noise function", "counts", "Student-t"} & set(features):
        return False
    return len(features) == 1 or not model_refusals([method], dynamics, features)
