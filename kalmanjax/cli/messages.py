"""The library's messages, in the words of the command line."""

import re
import sys
import traceback

# The name under which a user's file runs.
USER_MODULE = "kalmanjax_user_file"
NOT_CONVERGED = 3  # An exit status.

_SAME_NAME = (
    "time|time_unit|time_zone|time_origin|series|fill_inputs|censored_side|censored_limit|missing"
    "|decimal|date_format|skip_rows|empty_rows|sheet|encoding|free|per_series|starts"
    "|layout|random|held|approximation|nodes|stamp_unit|std|start"
)
_TEXT = r"'[^']*'|\"[^\"]*\""
_REWORDINGS = (
    (r"\btime=\[('\w+'(?:, '\w+')+)\]", lambda m: "--time " + "+".join(re.findall(r"\w+", m[1]))),
    (r"\btime=False", "--no-time"),
    (r"\bday_first=True", "--day-first"),
    (r"\bday_first=False", "--month-first"),
    (r"\bday_first=", "--day-first or --month-first"),
    (r"\bcensored=True", "--censored"),
    (r"\bcensored=(\.\.\.)?", "--censored-column "),
    (r"\bparams=(?= takes)", "--known"),
    (r"\bcolumns=\{(.*?)\}", lambda m: _each("--column", m[1])),
    (r"\bfill_inputs=\{(.*?)\}", lambda m: _each("--fill-inputs", m[1])),
    (r"\bcolumns has the key", "--column has the name"),
    (r"kj\.fit\(model, data, free=\['Q', 'R'\]\)", "kalmanjax fit --free Q,R"),
    (r"kj\.fit\b(?!\()", "kalmanjax fit"),
    (r"kj\.filter\b(?!\()", "kalmanjax filter"),
    (r"kj\.plot\.innovations", "the picture from --plot"),
    (r"kj\.ParticleFilter\((size)?\)", "--method particle"),
    (r"kj\.(\w*KF)\((size)?\)", lambda m: f"--method {m[1].lower()}"),
    (
        rf"\b({_SAME_NAME})=(?:\[({_TEXT}|\d+)\]|({_TEXT}|\d+|\.\.\.))?",
        lambda m: f"--{m[1].replace('_', '-')} {m[2] or m[3] or ''}".rstrip(),
    ),
)


def _each(flag: str, entries: str) -> str:
    pairs = re.findall(rf"({_TEXT}): ({_TEXT}|[^,]+)", entries)
    return " ".join(
        f"{flag} {name[1:-1]}={value.replace('...', 'COLUMN')}" for name, value in pairs
    )


def in_flags(message: str) -> str:
    """`message`, naming flags where it named the library's arguments."""
    for pattern, words in _REWORDINGS:
        message = re.sub(pattern, words, message)
    return message


def printable(text: str) -> str:
    """`text` without the control codes through which a file could drive the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda m: repr(m[0])[1:-1], text)


def say(message: str) -> None:
    """Write to standard error, which never holds results."""
    print(printable(message), file=sys.stderr, flush=True)


def explained(error: BaseException) -> str:
    """What went wrong, with the line of the user's own file if it had a part."""
    text = str(error).split("\n--------------------")[0]
    if isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}"
    elif not isinstance(error, ValueError | TypeError | RuntimeError | OSError | ImportError):
        text = f"{type(error).__name__}: {text}"
    cause: BaseException | None = error
    while cause is not None:
        for frame, line in reversed(list(traceback.walk_tb(cause.__traceback__))):
            if frame.f_globals.get("__name__", "").startswith(USER_MODULE):
                return f"{frame.f_code.co_filename}, line {line}: {text}"
        cause = cause.__cause__
    return in_flags(text)
