"""What is timed, against whom, and to what target."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Work:
    """One row of the table.

    Attributes:
        target: The least ratio of the fastest peer's time to ours.
        size: The problem's states, or a linear problem's outputs.
        dynamics: `"map"` is one RK4 step. `"adaptive"` and `"fixed"` are ODEs, with Q as a rate.
            `"stiff"` is an ODE with a known start.
        passes: For a gradient, the work that gives its value alone.
        most_passes: The target for the ratio of their times.
        tolerance: The greatest relative difference between two contenders' results, or for a
            random filter between their errors. dynamax's added 1e-9 rules out a much smaller one.
    """

    problem: str = "lorenz63"
    task: str = "likelihood"
    method: str = "EKF"
    peers: tuple[str, ...] = ("dynamax",)
    target: float = 1
    rows: int = 20_000
    runs: int = 1
    size: int = 0
    members: int = 0
    inflation: float = 1.0
    dynamics: str = "map"
    tolerance: float = 1e-6
    passes: str = ""
    most_passes: float = 5


_ONE_STEP = Work(peers=("cd-dynamax",), rows=5_000, dynamics="fixed", tolerance=1e-4, target=20)
_ADAPTIVE = replace(_ONE_STEP, peers=("cd-dynamax-adaptive",), dynamics="adaptive")
_STIFF = Work("robertson", peers=("diffrax",), rows=16, dynamics="stiff", tolerance=1e-7)
_ENSEMBLE = Work("sakov", "means", size=40, rows=1_000, target=10, tolerance=0.2)
_NILE = Work("nile", "minimise", "KF", ("statsmodels",), 20, rows=100, runs=1_000, tolerance=1e-5)
_DAPPER = ("dapper", "dapper-loop")
_SEASONAL = Work("seasonal", "fit", "KF", ("statsmodels",), 1 / 4, rows=240, tolerance=1e-5)


def _lorenz96(size, **settings):
    name, work = f"l96-{size}", Work("lorenz96", size=size, **settings)
    return {
        name: replace(work, peers=("dynamax", "C")),
        f"{name}-gradient": replace(work, task="gradient", passes=name),
    }


WORKS = {
    "l63-ekf": Work(peers=("dynamax", "cuthbert", "C"), target=10),
    "l63-ukf": Work(method="UKF", target=10),
    "l63-ekf-gradient": Work(task="gradient", target=8, passes="l63-ekf"),
    "l63-ukf-gradient": Work(method="UKF", task="gradient", target=8, passes="l63-ukf"),
    "l63-filter": Work(task="filter", target=6),
    "l63-smooth": Work(task="smooth", target=6),
    "l63-batch": Work(rows=500, runs=1_024, target=25),
    "ode-adaptive": _ADAPTIVE,
    "ode-one-step": _ONE_STEP,
    "ode-adaptive-gradient": replace(_ADAPTIVE, task="gradient", target=12),
    "ode-one-step-gradient": replace(_ONE_STEP, task="gradient", target=8, passes="ode-one-step"),
    "boehm": replace(_STIFF, problem="boehm", peers=("libroadrunner",), target=2),
    "boehm-gradient": replace(
        _STIFF, problem="boehm", task="gradient", peers=(), passes="boehm", most_passes=10
    ),
    "robertson": replace(_STIFF, target=20),
    "robertson-noise": replace(_STIFF, problem="noisy_robertson", target=4),
    "stiff-least-squares": Work(
        "cascade", "fit", peers=("scipy",), rows=31, dynamics="stiff", tolerance=1e-4
    ),
    "linear": Work("linear", method="KF", size=2, peers=("statsmodels", "dynamax"), target=4),
    **_lorenz96(6, rows=5_000, target=3),
    **_lorenz96(10, rows=2_000, target=6),
    **_lorenz96(16, rows=2_000, target=4),
    **_lorenz96(24, rows=1_000, target=2.5),
    **_lorenz96(40, rows=500, target=1.5),
    "l96-100": Work("lorenz96", size=100, rows=100),
    "l96-enkf": replace(
        _ENSEMBLE, method="EnKF", target=3, members=40, inflation=1.06, peers=(*_DAPPER, "cuthbert")
    ),
    "l96-etkf": replace(_ENSEMBLE, method="ETKF", members=24, inflation=1.03, peers=_DAPPER),
    "particles": Work(
        task="means",
        method="ParticleFilter",
        members=10_000,
        rows=200,
        peers=("particles", "cuthbert"),
        target=3,
        tolerance=0.05,
    ),
    "stream": Work("linear", "stream", "KF", size=2, rows=1_000, peers=("filterpy",)),
    "fit": Work("pelts", "fit", rows=21, target=3, tolerance=1e-2),
    "seasonal-fit": _SEASONAL,
    "seasonal-refit": replace(_SEASONAL, task="refit", target=5),
    "nile-minimise": _NILE,
    "nile-fit-each": replace(_NILE, task="fit_each"),
}
TIMES_C = 3
