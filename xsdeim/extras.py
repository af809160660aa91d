"""Import optional dependencies when they are used."""

import importlib
from typing import Any


def require(module: str, *, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which could not be imported. Run `pip install {package}`, "
            f'or install xsdeim with its extra: `pip install ".[{extra}]"` in a checkout.'
        ) from error
