"""The errors that torchkf raises on purpose."""


class InputError(ValueError):
    """An argument or a file is not what was expected. The message is one line that names the cause."""


class NumericalError(ArithmeticError, ValueError):
    """A computation broke down, for example on a covariance that is no longer positive."""


class MissingExtraError(ImportError):
    """An optional package is not installed. The message names the extra that brings it."""
