"""Errors that are shown to the user as one message, with no traceback."""

import difflib
from collections.abc import Iterable


class RecorderError(Exception):
    """Something failed; the message names the cause and what to do."""


class UsageError(RecorderError, ValueError):
    """An argument or a config is wrong."""


class BookUnknown(RecorderError, LookupError):
    """The archive cannot vouch for a book at that time; the message says why."""


def unknown(what: str, word: str, valid: Iterable[str]) -> UsageError:
    """The error for a word that is not one of `valid`, naming the nearest that is."""
    words = list(dict.fromkeys(valid))
    by_folded = {known.lower(): known for known in reversed(words)}
    message = f"unknown {what} {word!r}"
    for nearest in difflib.get_close_matches(word.lower(), by_folded, n=1, cutoff=0.4):
        message += f"; did you mean {by_folded[nearest]!r}?"
    if 0 < len(words) <= 30:
        message += f" (valid: {', '.join(words)})"
    return UsageError(message)


def choose(what: str, word: str, valid: Iterable[str]) -> str:
    """The member of `valid` that `word` spells, whatever its case, spaces, `_` or `-`."""
    words = list(valid)
    if word.strip() in words:
        return word.strip()
    for known in words:
        if _fold(known) == _fold(word):
            return known
    raise unknown(what, word.strip(), words)


def _fold(word: str) -> str:
    return "".join(word.lower().split()).replace("_", "").replace("-", "")


def unwrapped(error: BaseException) -> BaseException:
    """The one error inside the groups that Trio's nurseries put around it; a group of several stays."""
    while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
        error = error.exceptions[0]
    return error


def describe(error: BaseException) -> str:
    """The innermost cause of an error, on one line."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if error.__cause__ is not None and not isinstance(error, RecorderError):
        return describe(error.__cause__)
    return " ".join(str(error).split()) or type(error).__name__
