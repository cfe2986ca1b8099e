"""Optional dependencies, imported where they are used."""

from importlib import import_module
from types import ModuleType

from bmilang.errors import MissingExtraError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional module, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with bmilang[{extra}]. "
            f'In the bmilang checkout, run: pip install ".[{extra}]"'
        ) from error
