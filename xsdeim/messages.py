"""Tell the user of a missing extra, or warn them at their own line of code."""

import importlib
import sys
import warnings
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent / "_")[:-1]


def warn(message: str) -> None:
    """Point at the line that called into xsdeim, however deep the warning arises."""
    frame: Any = sys._getframe()
    level = outermost = 1
    while frame is not None:
        if frame.f_code.co_filename.startswith(_PACKAGE):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=outermost + 1)


def require(module: str, *, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which could not be imported. Run `pip install {package}`, "
            f'or install xsdeim with its extra: `pip install ".[{extra}]"` in a checkout.'
        ) from error
