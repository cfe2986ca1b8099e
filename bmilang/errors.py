"""The errors and the warning that bmilang raises on purpose."""

from bmilang._console import for_console


class BmilangError(Exception):
    """The base of every error that bmilang raises on purpose."""

    def __str__(self) -> str:
        return for_console(super().__str__())


class ModelError(BmilangError, ValueError):
    """A model that cannot mean what was intended, or that a method cannot solve."""


class TooLargeError(ModelError):
    """An input is beyond a stated limit, or a dense method would not fit in memory."""


class InputError(BmilangError, ValueError):
    """A bad file or bad data."""


class MissingExtraError(BmilangError, ImportError):
    """A feature needs an optional dependency that is not installed."""


class ModelWarning(UserWarning):
    """A model or a solution that is legal but probably not what was intended."""

    def __str__(self) -> str:
        return for_console(super().__str__())
