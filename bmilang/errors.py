"""The errors and the warning that bmilang raises on purpose."""


class BmilangError(Exception):
    """The base of every error that bmilang raises on purpose."""


class ModelError(BmilangError, ValueError):
    """A model that cannot mean what was intended, or that a method cannot solve."""


class TooLargeError(ModelError):
    """A dense method was asked for on a problem that does not fit in memory."""


class InputError(BmilangError, ValueError):
    """A bad file or bad data."""


class MissingExtraError(BmilangError, ImportError):
    """A feature needs an optional dependency that is not installed."""


class ModelWarning(UserWarning):
    """A model or a solution that is legal but probably not what was intended."""
