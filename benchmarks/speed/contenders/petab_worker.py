"""One contender on one PEtab problem, in a process of its own. It prints its figures as JSON.

Slopes are by the logarithm of each parameter.
"""

import json
import sys
import tempfile
import time


def with_kalmanjax(path):
    import jax

    import kalmanjax as kj

    problem = kj.read_petab(path)
    values, both = problem.model.params, jax.jit(jax.value_and_grad(problem.log_likelihood))

    def gradient():
        total, slopes = both(values)
        return float(total), {name: float(slopes[name] * values[name]) for name in values}

    return lambda: float(problem.log_likelihood()), {"forward": gradient}


def with_amici(path):
    """Its conditions are set up once, and run on every core."""
    import os

    import petab.v1 as petab
    from amici.importers.petab.v1 import import_petab_problem
    from amici.sim.sundials import SensitivityMethod, SensitivityOrder, run_simulations
    from amici.sim.sundials.petab.v1 import create_edatas, fill_in_parameters
    from amici.sim.sundials.petab.v1._parameter_mapping import create_parameter_mapping
    from amici.sim.sundials.petab.v1._simulations import aggregate_sllh

    cores = len(os.sched_getaffinity(0))
    os.environ["AMICI_PARALLEL_COMPILE"] = str(cores)
    problem = petab.Problem.from_yaml(path)
    model = import_petab_problem(problem, tempfile.mkdtemp(dir=".") + "/model", verbose=False)
    conditions = problem.get_simulation_conditions_from_measurement_df()
    mapping = create_parameter_mapping(problem, conditions, True, model)
    data = create_edatas(model, problem, conditions)
    values = dict(zip(problem.x_ids, problem.x_nominal_scaled, strict=True))
    fill_in_parameters(data, values, True, mapping, model)
    solver = model.create_solver()
    solver.set_max_steps(100_000)

    def run(order, method):
        solver.set_sensitivity_order(order)
        solver.set_sensitivity_method(method)
        return run_simulations(model, solver, data, num_threads=cores)

    def gradient(method):
        runs = run(SensitivityOrder.first, method)
        slopes = aggregate_sllh(model, runs, mapping, data, True, problem)
        table = problem.parameter_df
        factors = {"log10": lambda _: 1 / 2.302585092994046, "log": lambda _: 1, "lin": float}
        return sum(x.llh for x in runs), {
            name: slopes[name] * factors[table.parameterScale[name]](table.nominalValue[name])
            for name in problem.x_free_ids
        }

    def likelihood():
        return sum(x.llh for x in run(SensitivityOrder.none, SensitivityMethod.none))

    ways = {"forward": SensitivityMethod.forward, "adjoint": SensitivityMethod.adjoint}
    return likelihood, {name: lambda way=way: gradient(way) for name, way in ways.items()}


def best_time(call):
    call()
    times = []
    while sum(times) < 1 or len(times) < 3:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def from_random_starts(path):
    import jax

    import kalmanjax as kj

    start = time.perf_counter()
    ends = kj.read_petab(path).fit(starts=101, key=jax.random.key(0)).starts
    # The nominal values are one of the starts, and lie at the maximum.
    reached = int((abs(ends + 138.222) < 0.01).sum()) - 1
    return {"reached": reached, "seconds": time.perf_counter() - start}


def timed(contender, path):
    start = time.perf_counter()
    likelihood, gradients = globals()[f"with_{contender}"](path)
    total, slopes = gradients["forward"]()
    figures = {"first": time.perf_counter() - start, "total": total, "slopes": slopes}
    figures["likelihood"] = best_time(likelihood)
    figures["gradients"] = {name: best_time(call) for name, call in gradients.items()}
    return figures


if __name__ == "__main__":
    task, file = sys.argv[1:]
    print("\n" + json.dumps(from_random_starts(file) if task == "starts" else timed(task, file)))
