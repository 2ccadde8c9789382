"""Import what only an extra installs."""

import importlib
from typing import Any

_PURPOSES = {"petab": "SBML and PEtab files", "bayes": "Posteriors"}


def from_extra(extra: str, module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{_PURPOSES[extra]} need the package {error.name or module}. From a checkout of "
            f'kalmanjax, install it with: pip install ".[{extra}]"'
        ) from error
