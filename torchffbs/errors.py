"""The errors and warnings that torchffbs raises on purpose."""


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""


class NotPositiveDefiniteError(InputError):
    """A covariance could not be factored."""


class NumericalWarning(RuntimeWarning):
    """A result is less accurate than was asked for, or needed jitter."""


class DataWarning(UserWarning):
    """Something in the data was left out or assumed."""
