import pytest

from streambandit.errors import InputError
from tests.logs.helpers import rows_of

CELLS = [[11, 501, 5, 1700000000], [12, 502, 2, 1700000060], [11, 502, 4, 1700000120]]
ROWS = [{"user": str(u), "arm": str(a), "reward": r, "time": t} for u, a, r, t in CELLS]
POSITIONS = {"user": 1, "arm": 2, "reward": 3, "time": 4}
ADVICE = "no header.*--no-header --columns user=1,arm=2,reward=3,time=4$"


@pytest.fixture(params=["\t", "::", ",", ";", "|"])
def ratings(request):
    return "".join(request.param.join(map(str, row)) + "\n" for row in CELLS)


def test_the_advice_for_a_file_with_no_header_loses_no_row(saved, ratings):
    with pytest.raises(InputError, match=f"line 1: there is {ADVICE}"):
        rows_of(saved(ratings))
    assert rows_of(saved(ratings), no_header=True, columns=POSITIONS) == ROWS
    untidy = f"# ratings, 2025\n\n{ratings}\n{ratings}"
    assert len(rows_of(saved(untidy), no_header=True, columns=POSITIONS)) == 6


@pytest.mark.parametrize("named", [CELLS[0], CELLS[1], [1, 2, 3, 4]])
def test_columns_cannot_name_the_values_of_a_row(saved, ratings, named):
    with pytest.raises(InputError, match=ADVICE):
        rows_of(saved(ratings), columns=dict(zip(POSITIONS, named, strict=True)))


@pytest.mark.parametrize("row", ["ann,tea,1", "ann,tea,yes", "1,2,3"])
def test_nor_those_of_a_row_of_words(saved, row):
    with pytest.raises(InputError, match="no header"):
        rows_of(
            saved(f"{row}\n{row}\n"), columns=dict(zip(POSITIONS, row.split(","), strict=False))
        )


@pytest.mark.parametrize("header", ["0,1,2", "who,item,2025", "who,item,y"])
def test_a_header_may_have_numbers_in_it(saved, header):
    columns = dict(zip(POSITIONS, header.split(","), strict=False))
    assert rows_of(saved(f"{header}\n7,8,1\n"), columns=columns) == [
        {"user": "7", "arm": "8", "reward": 1}
    ]


def test_a_row_that_looks_like_the_positions_is_not_dropped(saved):
    path, columns = saved("1,2,3\n1,2,3\n1,2,x\n"), {"user": 1, "arm": 2, "reward": 3}
    assert len(rows_of(path, path.with_name("bad.jsonl"), no_header=True, columns=columns)) == 2


def test_a_short_first_row_is_not_taken_for_a_title(saved):
    with pytest.raises(InputError, match="line 1: most rows have 4 cells"):
        rows_of(saved("1,2\n1,2,3,4\n1,2,3,4\n"), no_header=True, columns=POSITIONS)


@pytest.mark.parametrize("row", ["u;a;0,5;1,5;2,5;3,5;4,5;5,5", "u\ta\t0.5\t1,700,000,000,000"])
def test_commas_in_numbers_do_not_pass_for_the_separator(saved, row):
    path = saved(row)
    found = rows_of(path, no_header=True, columns={"user": 1, "arm": 2, "reward": 3})
    assert found == [{"user": "u", "arm": "a", "reward": 0.5}]


def test_double_colons_with_a_header_and_quotes(saved):
    path = saved('user::arm::reward\nu::Alien: 3, Part II::1\n"v"::"a::b"::0\n')
    assert [row["arm"] for row in rows_of(path)] == ["Alien: 3, Part II", "a::b"]


@pytest.mark.parametrize("columns", [{}, POSITIONS | {"time": 5}, POSITIONS | {"user": 0}])
def test_no_header_needs_positions(saved, ratings, columns):
    with pytest.raises(InputError, match="position from 1 to 4"):
        rows_of(saved(ratings), no_header=True, columns=columns)


def test_no_header_is_only_for_delimited_text(saved):
    for source in (ROWS, saved('{"user": "u", "arm": "a", "reward": 1}')):
        with pytest.raises(InputError, match="--no-header is for CSV"):
            rows_of(source, no_header=True)
