"""Errors that a user can mend, and the checks of settings that raise them."""

import math
import warnings
from collections.abc import Iterable
from numbers import Integral, Real


class UserError(ValueError):
    """A bad file or setting. The command line prints its message without a traceback.

    Examples
    --------
    >>> try:
    ...     load_prior("missing.safetensors")
    ... except UserError as error:
    ...     print(str(error).partition(". ")[0])
    missing.safetensors is not a file
    """


class TrainingError(UserError):
    """A run that collapsed or diverged."""


def require_count(name: str, value: object, minimum: int = 1, maximum: int | None = None) -> int:
    """`value` as an int. Whole floats pass, since a command line spells 10000 as 1e4."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not isinstance(value, int | float | Integral):
        raise UserError(f"{name} must be a whole number, not {value!r}.")
    count = int(value)
    if count < minimum:
        raise UserError(f"{name} must be at least {minimum}, not {count}.")
    if maximum is not None and count > maximum:
        raise UserError(f"{name} must be at most {maximum:,}, not {count:,}.")
    return count


def require_positive(name: str, value: object, *, allow_zero: bool = False) -> float:
    """`value` as a finite float. Text may be a fraction, such as 25/255."""
    number = math.nan
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
    elif isinstance(value, str):
        top, slash, bottom = value.partition("/")
        try:
            number = float(top) / float(bottom) if slash else float(top)
        except (ValueError, ZeroDivisionError):
            number = math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        bound = "zero or more" if allow_zero else "above zero"
        raise UserError(f"{name} must be a number {bound}, not {value!r}.")
    return number


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise UserError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value


class DoubtfulResultWarning(UserWarning):
    """The result may not be what was wanted. The message gives the cause and a remedy.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=DoubtfulResultWarning):
    ...     denoise(np.kron(np.eye(4, dtype=np.uint8), np.ones((8, 8), np.uint8))).sum().item()
    256
    """


def warn_of_doubts(doubts: Iterable[str]) -> None:
    """As if from the caller of a public function."""
    for doubt in doubts:
        warnings.warn(doubt, DoubtfulResultWarning, stacklevel=3)
