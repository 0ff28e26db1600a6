"""The ways that people and programs spell names, numbers and times. Each is read here, once."""

import codecs
import contextlib
import math
import re
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from typing import SupportsFloat

from streambandit.errors import Code, InputError, quoted
from streambandit.model.arguments import checked_name, is_null

# Read as seconds this is the year 5138, and as milliseconds 1973: no real time is in doubt.
MAX_EPOCH_SECONDS = 1e11
DATE_RANGES = {n: (1970 * 10.0 ** (n - 4), 2100 * 10.0 ** (n - 4)) for n in (8, 10, 12, 14, 17)}
"""Where dates from YYYYMMDD to YYYYMMDDhhmmssfff lie as numbers, by their digits."""
TRUTH_VALUES = dict.fromkeys(["true", "yes", "t", "y"], 1.0)
TRUTH_VALUES |= dict.fromkeys(["false", "no", "f", "n"], 0.0)
NULLS = ("null", "none", "na", "n/a", "\\n", "nan", "nat", "<na>")

_NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?", re.ASCII)
_AMBIGUOUS_COMMA = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTH_NUMBERS = {name: number for number, name in enumerate(_MONTHS.split(), 1)}
_CLOCK = re.compile(
    r"(?:^|[ t_])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\b\.?)?"
    r" ?(?:z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?: utc| \(.*\))?)?",
    re.ASCII,
)
_PLAIN_TIME = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?")
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b")


class AmbiguousError(InputError):
    """A value can be read in two ways. The message names the flag that settles it."""


def marked_encoding(start: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero bytes of UTF-16."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    zeros = [byte == 0 for byte in start[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None


def is_missing(value: object) -> bool:
    """Whether a value is None, empty text, or a data frame's NaN, NA or NaT."""
    return not value if isinstance(value, str) else is_null(value)


def is_blank(value: object) -> bool:
    """Whether a field is missing, or is only spaces."""
    return not value.strip() if isinstance(value, str) else is_missing(value)


def read_name(field: str, value: object) -> str:
    """An id, user or arm. It is text: `007` is not `7`, and `NA` is a name."""
    if is_missing(value):
        raise InputError(f"{field} is missing.", "Fill it in.")
    try:
        return checked_name(field, str(value) if isinstance(value, Decimal) else value)
    except InputError as error:
        if error.code != Code.NOT_UTF8:
            raise
        raise InputError(
            f"{field} is not UTF-8 text.",
            "Save it as UTF-8, or name its code page with --encoding.",
            code=error.code,
        ) from None


def read_user(value: object, anonymous: bool) -> str | None:
    """A user's name. With `anonymous`, a blank is None: a visitor about whom nothing is kept."""
    if anonymous and is_blank(value):
        return None
    if is_missing(value):
        raise InputError(
            "user is missing.", "Fill it in, or give --anonymous to allow blank users."
        )
    return read_name("user", value)


def read_number(field: str, value: object, decimal: str | None = None) -> float:
    """A finite number. `decimal` is "point" or "comma", where that is known.

    >>> [read_number("reward", text) for text in ("0,5", "Yes", "25%", "1.234,5")]
    [0.5, 1.0, 0.25, 1234.5]
    """
    if is_blank(value):
        raise InputError(f"{field} is missing.", "Fill it in.")
    number = math.nan
    if isinstance(value, str) and len(value) < 400:
        number = _number_in(field, value, decimal)
    elif isinstance(value, SupportsFloat):
        with contextlib.suppress(OverflowError, TypeError, ValueError):
            number = float(value)
    if not math.isfinite(number):
        raise InputError(f"{field} is {quoted(value)}.", "Give a number.")
    return number


def _number_in(field: str, written: str, decimal: str | None) -> float:
    text = written.strip().lower().replace("−", "-")
    if text in TRUTH_VALUES:
        return TRUTH_VALUES[text]
    scale = 100 if text.endswith("%") else 1
    text = re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", text.removesuffix("%").rstrip())
    if decimal is None and _AMBIGUOUS_COMMA.fullmatch(text):
        raise AmbiguousError(
            f"{field} is {quoted(written)}, where the comma may mark decimals or thousands.",
            "Give --decimal comma or --decimal point.",
            code=Code.AMBIGUOUS_NUMBER,
            field=field,
        )
    for mark, thousands in [("point", ","), ("comma", ".")]:
        point = "." if mark == "point" else ","
        grouped = re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{thousands}]\d{{3}})+([{point}]\d*)?", text)
        if grouped and (decimal == mark or (decimal is None and not _NUMBER.fullmatch(text))):
            text = text.replace(thousands, "")
    if decimal != "point":
        text = text.replace(",", ".")
    return float(text) / scale if _NUMBER.fullmatch(text) else math.nan


def has_decimal_comma(value: object) -> bool:
    """Whether a number has a comma that cannot be marking thousands."""
    if not isinstance(value, str):
        return False
    return bool(re.fullmatch(r"-?\d*,\d+", value)) and not _AMBIGUOUS_COMMA.fullmatch(value)


def read_probability(value: object, decimal: str | None = None) -> float:
    """The chance with which an arm was shown."""
    probability = read_number("probability", value, decimal)
    if not 0 < probability <= 1:
        raise InputError(f"probability is {probability:g}.", "Give a chance above 0 and at most 1.")
    return probability


def read_time(
    value: object, date_order: str | None = None, time_format: str | None = None
) -> float:
    """Epoch seconds, from an epoch number or a written date. A date with no zone is UTC.

    `time_format` says how a log means a number such as 20251220: "epoch", "date" or "unknown".
    None is for an event that stands alone.

    >>> times = (1766188800000, "2025-12-20T01:00+01:00", "20 Dec 2025", 20251220)
    >>> {read_time(time) for time in times}
    {1766188800.0}
    """
    if isinstance(value, datetime):
        return (value if value.tzinfo else value.replace(tzinfo=UTC)).timestamp()
    if isinstance(value, date):
        return datetime(value.year, value.month, value.day, tzinfo=UTC).timestamp()
    if isinstance(value, str) and 0 < len(text := value.strip()) < 100:
        if not _PLAIN_TIME.fullmatch(text):
            return read_time(_written_date(text, date_order))
        value = int(text) if text.isdigit() else text.replace(",", ".")
    if isinstance(value, bool):
        raise InputError(f"time is {value}.", "Give epoch seconds or ISO 8601.")
    number = read_number("time", value, "point")
    if digits := date_digits(number):
        if digits > 12:  # As an epoch time, it would be 600 years away.
            text = str(value if isinstance(value, int) else int(number))
            return read_time(f"{text[:8]}T{text[8:14]}.{text[14:] or 0}") + number % 1
        if (moment := _as_date(number, time_format, isinstance(value, int))) is not None:
            return moment
    if time_format == "date" and is_ambiguous(number):
        raise InputError(
            f"time is {number:.15g}, which is not a date such as 20251220.",
            "Correct it or, if the log's times are all seconds, give --time-format epoch.",
        )
    for per_second in (1, 1e3, 1e6, 1e9):
        if abs(number) < MAX_EPOCH_SECONDS * per_second:
            return number / per_second
    raise InputError(f"time is {quoted(value)}, which is too large.", "Give epoch seconds.")


def time_number(value: object) -> float:
    """The number that a time was written as, or NaN if it is not one."""
    with contextlib.suppress(InputError):
        return read_number("time", value, "point")
    return math.nan


def date_digits(number: float) -> int:
    """8 for a number of the size of YYYYMMDD, 10 for YYYYMMDDhh, and so on. Otherwise 0."""
    for digits, (low, high) in DATE_RANGES.items():
        if number < high:
            return digits if number >= low else 0
    return 0


def is_ambiguous(number: float) -> bool:
    """Whether a time has the size of a date in digits, or of seconds from a log's own start."""
    return number < 1e8 or 0 < date_digits(number) <= 12


def compact_date(number: float) -> float | None:
    """Epoch seconds, if a number is a true date as YYYYMMDD, YYYYMMDDhh or YYYYMMDDhhmm."""
    if number % 1 == 0 and 0 < date_digits(number) <= 12:
        text = f"{number:.0f}"
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(f"{text[:8]}T{text[8:] or '00'}Z").timestamp()
    return None


def _as_date(number: float, time_format: str | None, is_integer: bool) -> float | None:
    if time_format is None:
        # We write seconds with a point, and ten digits are also epoch seconds of the 2030s.
        time_format = "date" if is_integer and date_digits(number) != 10 else "epoch"
    moment = None if time_format == "epoch" else compact_date(number)
    if moment is not None and time_format == "unknown":
        raise AmbiguousError(
            f"time is {number:.0f}, which may be a date or a count of seconds.",
            "Give --time-format date or --time-format epoch.",
            code=Code.AMBIGUOUS_DATE,
            field="time",
        )
    return moment


def date_order_of(value: object) -> str | None:
    """Which of day and month comes first, if a date such as 25/12/2025 shows it."""
    found = isinstance(value, str) and re.match(r"\s*(\d\d?)[-/.](\d\d?)[-/.]\d\d", value)
    if not found or (int(found[1]) > 12) == (int(found[2]) > 12):
        return None
    return "dmy" if int(found[1]) > 12 else "mdy"


def _written_date(written: str, date_order: str | None) -> datetime:
    try:
        return datetime.fromisoformat(written)
    except ValueError:
        text = " ".join(written.lower().split())
    try:
        clock = _CLOCK.search(text)
        rest = f"{text[: clock.start()]} {text[clock.end() :]}" if clock else text
        day = datetime(*_year_month_day(rest, written, date_order), tzinfo=UTC)
        return _at_clock(day, clock) if clock else day
    except AmbiguousError:
        raise
    except (ValueError, OverflowError):
        raise InputError(
            f"time is {quoted(written)}.",
            "Give epoch seconds or ISO 8601, such as 2025-12-20T09:30:00+01:00; a zone's name is "
            "not enough.",
        ) from None


def _year_month_day(text: str, written: str, date_order: str | None) -> tuple[int, int, int]:
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|\bat\b", "", _WEEKDAY.sub("", text))
    parts = re.findall(r"[^\s,./-]+", text)
    months = [_MONTH_NUMBERS.get(part[:3], 0) for part in parts if not part.isdigit()]
    numbers = [part for part in parts if part.isdigit()]
    if months:
        (month,), (day, year) = months, sorted(numbers, key=lambda number: len(number) == 4)
        return _full_year(year), month, int(day)
    first, second, third = numbers
    if len(first) == 4:
        return int(first), int(second), int(third)
    date_order = date_order or date_order_of(text)
    if date_order is None and int(first) != int(second) and int(first) <= 12:
        raise AmbiguousError(
            f"time is {quoted(written)}, where the day or the month may come first.",
            "Give --date-order dmy or --date-order mdy.",
            code=Code.AMBIGUOUS_DATE,
            field="time",
        )
    in_year = (int(second), int(first)) if date_order == "dmy" else (int(first), int(second))
    return _full_year(third), *in_year


def _full_year(digits: str) -> int:
    return datetime.strptime(digits, "%y" if len(digits) == 2 else "%Y").year


def _at_clock(day: datetime, clock: re.Match[str]) -> datetime:
    hour, second = int(clock["hour"]), float((clock["second"] or "0").replace(",", "."))
    if second >= 61 or (clock["half"] and hour > 12):
        raise ValueError
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    offset = timedelta(hours=int(clock["hours"] or 0), minutes=int(clock["minutes"] or 0))
    zone = timezone(-offset if clock["sign"] == "-" else offset)
    moment = day.replace(hour=hour, minute=int(clock["minute"]), tzinfo=zone)
    return moment + timedelta(seconds=second)
