"""The commands and their arguments. `commands` does the work."""

import importlib
import os
import traceback
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from .messages import explained, in_flags, say
from .options import (
    DATA,
    METHOD_HELP,
    FitJob,
    Job,
    Level,
    ModelOptions,
    Outputs,
    RandomOptions,
    ReadOptions,
    ResultOptions,
    RowOptions,
    Seed,
    Texts,
    option,
    with_groups,
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    # Help laid out by rich takes three times as long to appear.
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)


def _run(name: str, *arguments: Any, **options: Any) -> None:
    """Run a command in float64. A mistake ends it with one message and exit status 1."""
    _set_up_jax()
    os.environ["MPLBACKEND"] = "Agg"
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: say(f"Warning: {in_flags(str(text))}")
            commands = importlib.import_module(".commands", __package__)
            getattr(commands, name)(*arguments, **options)
    except BrokenPipeError:
        raise
    except Exception as error:
        if os.environ.get("KALMANJAX_TRACEBACK"):
            traceback.print_exc()
        say(f"Error: {explained(error)}")
        raise SystemExit(1) from None


def _set_up_jax() -> None:
    import jax

    from ..runtime.cache import heal_jax_cache

    jax.config.update("jax_enable_x64", True)
    heal_jax_cache()
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    # Without a folder to write to, a command is only slower.
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kalmanjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"kalmanjax {version('kalmanjax')}")
        raise typer.Exit


def _show_environment(asked: bool) -> None:
    if asked:
        print(importlib.import_module(".environment", __package__).report())
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
    info: Annotated[
        bool,
        typer.Option(
            "--info",
            help="Show what a bug report needs: versions, devices, precision and the fast path.",
            callback=_show_environment,
        ),
    ] = False,
) -> None:
    """Estimate the states, parameters and noise of a dynamical system from measurements.

    For example: kalmanjax smooth model.py:model data.csv --out result.csv --plot result.png
    """


@app.command()
def demo(
    plot: Annotated[Path, typer.Option(metavar="FILE", help="Where to draw the picture.")] = Path(
        "kalmanjax-demo.png"
    ),
) -> None:
    """Fit a predator-prey model to real pelts, and plot a forecast."""
    _run("demo", plot)


@app.command()
def models(
    model: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="A catalog name, or file.py:name.")
    ] = None,
) -> None:
    """List the catalog's models, or describe one model."""
    _run("models", model)


@app.command()
@with_groups
def simulate(
    setup: ModelOptions, plan: RowOptions, results: ResultOptions, read: ReadOptions, seed: Seed = 0
) -> None:
    """Draw states and measurements from a model."""
    _run("simulate", setup, plan, results, read, seed)


@app.command()
@with_groups
def filter(job: Job, outputs: Outputs = False) -> None:
    """Estimate the states at each row from the data up to that row."""
    _run("estimate", "filter", job, outputs)


@app.command()
@with_groups
def smooth(job: Job, outputs: Outputs = False) -> None:
    """Estimate the states at each row from all the data."""
    _run("estimate", "smooth", job, outputs)


@app.command()
@with_groups
def forecast(job: Job, plan: RowOptions, level: Level = 0.95) -> None:
    """Predict the states and outputs after the data."""
    _run("forecast", job, plan, level)


@app.command()
@with_groups
def backtest(
    job: Job,
    steps: Annotated[int, option("How many rows ahead to forecast.", "N", min=1)] = 1,
    start: Annotated[
        int | None,
        option("Score after so many rows: by default those that --fit saw, or 1.", "N", min=1),
    ] = None,
    level: Level = 0.95,
) -> None:
    """Forecast from every row, and score that on what followed."""
    _run("backtest", job, steps, start, level)


@app.command()
@with_groups
def fit(
    job: FitJob,
    free: Annotated[
        Texts, option("What to fit, as in a,b,R. By default, everything.", "NAMES")
    ] = None,
    per_series: Annotated[Texts, option("What each series has for itself.", "NAMES")] = None,
    *,
    effects: RandomOptions,
    starts: Annotated[int, option("How many starts to try.", "N", min=1)] = 1,
    max_steps: Annotated[int, option("The most steps from each.", "N", min=0)] = 1000,
    least_squares: Annotated[
        bool, option("Fit the noise-free model, with no filter.", None, "--least-squares")
    ] = False,
    loss: Annotated[
        str, option("For --least-squares: huber, soft_l1, cauchy or arctan.", "NAME")
    ] = "linear",
    outputs: Annotated[
        bool, option("Draw the fitted outputs against the data, not the states.", None, "--outputs")
    ] = False,
) -> None:
    """Fit the parameters, Q and R by maximum likelihood.

    With --out FILE.json the fit is saved, for the --fit of other commands.

    MODEL may be the YAML file of a PEtab problem, without DATA. The table is then that of its
    simulations, and the plot shows them with the measurements.
    """
    search = {"starts": starts, "max_steps": max_steps}
    _run("fit", job, free, per_series, effects, least_squares, loss, outputs, **search)


@app.command()
@with_groups
def diagnose(job: Job) -> None:
    """Check a model against its data, and say what is wrong.

    Under a fit with random effects, give the predictions and weighted residuals.
    """
    _run("diagnose", job)


@app.command()
@with_groups
def compare(
    setup: ModelOptions,
    data: Annotated[Path | None, DATA] = None,
    *,
    method: Annotated[
        Texts,
        option(f"{METHOD_HELP} Repeatable; ekf,ukf,ckf by default.", "NAMES", "--method", "-m"),
    ] = None,
    runs: Annotated[
        int | None, option("How many series to simulate; 100 by default.", "N", min=1)
    ] = None,
    seed: Seed = 0,
    plan: RowOptions,
    results: ResultOptions,
    read: ReadOptions,
) -> None:
    """Score several methods, on data or else on simulated series."""
    _run("compare", setup, data, method or ["ekf,ukf,ckf"], runs, seed, plan, results, read)
