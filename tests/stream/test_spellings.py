import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streambandit.errors import InputError
from streambandit.stream.parsing import read_number, read_time

EVENING = 1766266200  # 2025-12-20 21:30 UTC


@pytest.mark.parametrize(
    "time",
    [
        EVENING * 10**3,
        EVENING * 10**6,
        EVENING * 10**9,
        f" {EVENING},0 ",
        "20251220213000",
        "20251220T213000Z",
        "2025-12-20t21:30:00z",
        "2025-12-20 21:30:00 UTC",
        "2025-12-20 16:30:00 -0500",
        "2025/12/20 21:30",
        "20.12.2025 21:30:00",
        "12/20/25 9:30 PM",
        "Sat, 20 Dec 2025 21:30:00 GMT",
        "Sat Dec 20 21:30:00 UTC 2025",
        "December 20th, 2025 at 9:30 p.m.",
        "20-Dec-25 21:30",
        "Sat Dec 20 2025 22:30:00 GMT+0100 (Central European Standard Time)",
    ],
)
def test_the_usual_spellings_of_a_time(time):
    assert read_time(time) == EVENING


@pytest.mark.parametrize(
    "time",
    ["2025-12-20 21:30 EST", "Sat Dec 20 21:30:00 WIB 2025", "2025-02-30", "21:30", 1e300, True],
)
def test_a_time_is_never_guessed(time):
    with pytest.raises(InputError, match="time is"):
        read_time(time)


@pytest.mark.parametrize(
    ("text", "number"),
    [("+1", 1), ("−1", -1), ("5E-1", 0.5), ("0,125", 0.125), ("1,234.5", 1234.5), ("1 234", 1234)],
)
def test_the_usual_spellings_of_a_number(text, number):
    assert read_number("reward", text) == number


@settings(max_examples=300)
@given(st.text("0123456789²-+/.,: TZepm%", max_size=24) | st.text())
def test_any_text_gives_a_finite_number_or_a_clear_error(text):
    for read in (read_time, lambda text: read_number("reward", text)):
        with contextlib.suppress(InputError):
            assert math.isfinite(read(text))
