"""libroadrunner on Boehm's reactions: CVODE's BDF, with the model compiled by LLVM."""

import antimony
import numpy as np
import roadrunner

_NAMES = "decay", "export_mixed", "export_pure", "import_mixed", "import_pure", "phosphorylation"
_STATES = "a", "b", "ab", "aa", "bb", "nuclear_aa", "nuclear_ab", "nuclear_bb"
_REACTIONS = """
compartment cell = 1.4, nucleus = 0.45
species a in cell, b in cell, ab in cell, aa in cell, bb in cell
species nuclear_aa in nucleus, nuclear_ab in nucleus, nuclear_bb in nucleus
rate := 1.25e-7 * exp(-decay * time) * phosphorylation
2 a -> aa; cell * rate * a * a
a + b -> ab; cell * rate * a * b
2 b -> bb; cell * rate * b * b
aa -> nuclear_aa; cell * import_pure * aa
ab -> nuclear_ab; cell * import_mixed * ab
bb -> nuclear_bb; cell * import_pure * bb
nuclear_aa -> 2 a; nucleus * export_pure * nuclear_aa
nuclear_ab -> a + b; nucleus * export_mixed * nuclear_ab
nuclear_bb -> 2 b; nucleus * export_pure * nuclear_bb
"""


def prepare(work, problem, y):
    values = zip(_NAMES + _STATES, [*problem.theta, *problem.mean], strict=True)
    antimony.loadAntimonyString(_REACTIONS + "\n".join(f"{k} = {float(x)!r}" for k, x in values))
    runner = roadrunner.RoadRunner(antimony.getSBMLString(antimony.getMainModuleName()))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-14
    runner.timeCourseSelections, times = [f"[{name}]" for name in _STATES], list(problem.times)

    def run():
        runner.reset()
        outputs = problem.observe(np.asarray(runner.simulate(times=times)).T, np).T
        return [problem.log_likelihood(outputs, y, problem.R, np)]

    return run
