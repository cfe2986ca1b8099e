"""The errors and the warning that bmilang raises on purpose."""

from bmilang._console import for_console


class _Printable(Exception):
    """Its message may quote names from anywhere."""

    def __str__(self) -> str:
        return for_console(super().__str__())

    def __repr__(self) -> str:
        return for_console(super().__repr__())


class BmilangError(_Printable):
    """The base of every error that bmilang raises on purpose."""


class ModelError(BmilangError, ValueError):
    """A model that cannot mean what was intended, or that a method cannot solve."""


class TooLargeError(ModelError):
    """An input is beyond a stated limit, or a dense method would not fit in memory."""


class InputError(BmilangError, ValueError):
    """A bad file or bad data."""


class MissingExtraError(BmilangError, ImportError):
    """A feature needs an optional dependency that is not installed."""


class ModelWarning(_Printable, UserWarning):
    """A model or a solution that is legal but probably not what was intended."""
