"""What docs/architecture.md says of the source stays true."""

import re
import traceback
from pathlib import Path

import jax
import numpy as np
import pytest

import kalmanjax as kj
from kalmanjax.filters.gaussian import kalman

SOURCE = Path(kj.__file__).parent


def lines_that_match(pattern, *folders):
    files = [path for folder in folders for path in (SOURCE / folder).rglob("*.py")]
    assert files
    lines = ((path, x) for path in files for x in path.read_text(encoding="utf-8").splitlines())
    return [f"{path.name}: {x.strip()}" for path, x in lines if re.search(pattern, x)]


@pytest.mark.parametrize("fast", [True, False])
def test_the_update_is_near_the_verb(monkeypatch, fast):
    stacks, update = [], kalman.update

    def watched(*arguments, **named):
        stacks.append([x.name for x in traceback.extract_stack() if str(SOURCE) in x.filename])
        return update(*arguments, **named)

    monkeypatch.setattr(kalman, "update", watched)
    prior = kj.Gaussian(0.0, 1.0)
    model = kj.Model(kj.Discrete(lambda t, x, u, p: x), lambda t, x, u, p: x, 1.0, 1.0, prior)
    with kj.fast_path(fast):
        jax.eval_shape(lambda: kj.filter(model, kj.Data(np.ones(3))))
    # `kalman.update` itself is the last frame.
    assert stacks[0][0] == "filter" and len(stacks[0]) + 1 <= 8, stacks[0]


def test_no_method_knows_a_kind_of_state():
    kinds = r"(?i)\bangles?\b|periodic|\bperiods\b|log_states|logarithm|logit|\bPositive\("
    assert lines_that_match(kinds, "filters", "core") == []


def test_only_one_module_reads_the_rounding_unit():
    found = lines_that_match(r"\.eps\b", ".")
    assert found and all(line.startswith("tolerances.py") for line in found), found


def test_the_paths_in_the_page_exist():
    page = (SOURCE.parent / "docs/architecture.md").read_text(encoding="utf-8")
    paths = re.findall(r"`((?:\w+/)+(?:\w+\.py)?)`", page)
    assert len(paths) > 10
    assert [x for x in paths if not ((SOURCE / x).exists() or (SOURCE.parent / x).exists())] == []
