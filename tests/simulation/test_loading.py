import gzip
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streambandit.errors import InputError
from streambandit.simulation.catalogue import SCENARIOS
from streambandit.simulation.loading import load_scenario
from streambandit.simulation.world import draw_world

CHANCES = [[0.1, 0.9, 0.5], [0.25, 0.0, 1.0]]


def world_from(folder, name, content):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return draw_world(load_scenario(path), seed=0)


def test_a_file_can_say_what_a_named_scenario_says(tmp_path):
    text = """
        Users = 1000
        visits = "50"
        order = "Mixed"
        arms = ["quick", "slow"]
        types = [[0.10, 0.14]]
        [feedback]
        mean-delay = [0, 1500]
        window = 5000
    """
    assert world_from(tmp_path, "own.toml", text).scenario == SCENARIOS["slow-arm"]


def test_the_named_shop_is_that_of_the_samples():
    sample = Path(__file__).parents[2] / "replay_data/shop.toml"
    assert load_scenario(str(sample)) == load_scenario("shop")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("user = 5", "Did you mean 'users'"),
        ("types = [[0.5]]", "users is missing"),
        ("users = 2.5", "users: Expected a whole number, got a number"),
        ("users = 5\ntypes = [0.5]", r"types\[0\]: Expected a list"),
        ("users = 5\ntypes = [[0.5]]\norder = 'random'", "mixed or sequential"),
        ("users = 5\ntypes = [[0.5]]\n[feedback]\nwindow = 5", "Add the key `mean_delay`"),
        ("[random_types]\ncount = 2\narms = 2\nusers = 5", "above the first"),
        ("users = 5\ntypes = [[50]]", "is 50.0. Give a number from 0 to 1"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"own.toml: .*{message}"):
        world_from(tmp_path, "own.toml", text)


@pytest.mark.parametrize(
    "content",
    [
        "user,a,b,c\n1,0.1,0.9,0.5\n0,0.25,0,1\n",
        "a,b,c\n0.1,0.9,0.5\n0.25,0,1",
        "0.1,0.9,0.5\n0.25,0,1\n",
        "ann,0.1,0.9,0.5\nbob,0.25,0,1\n",
        ",0,1,2\n0,0.1,0.9,0.5\n1,0.25,0,1\n",
        "0,1,2\n0.1,0.9,0.5\n0.25,0,1\n",
        "Ratings, 2025\r\n\r\nUser ID;a;b;c\r\n7;0,1;0,9;50%\r\n;;;\r\n8;0,25;0;1\r\n",
        "user\ta\tb\tc\nann\t0.1\t0.9\t0.5\nbob\t0.25\t0\t1\n".encode("utf-16"),
        gzip.compress(b'"a","b","c",\n"0.1","0.9","0.5",\n0.25,0,1,\n', mtime=0),
    ],
)
def test_a_matrix_reads_the_same_however_it_was_saved(tmp_path, content):
    assert world_from(tmp_path, "m.csv", content).rates.tolist() == CHANCES


def test_a_scenario_finds_its_matrix_beside_it(tmp_path):
    (tmp_path / "stars.csv").write_text("a,b,c\n1,5,3\n2,2,2\n")
    text = "users = 1\n[matrix]\nfile = 'stars.csv'\nrange = [1, 5]\ncolumns = 2"
    world = world_from(tmp_path, "own.toml", text)
    assert (world.arms, world.rates.tolist()) == (["a", "b"], [[0, 1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n0.5,0.5\n0.5,7\n", "line 3: the value for 'b' is '7'.*--reward-range"),
        ("a,b,c\n0.5,0.5,0.5\n0.5,,0.5\n", "line 3: the value for 'b' is missing"),
        ("a,b\n0.5,0.5\n0.5\n", "line 3: the row has 1 values for 2 arms"),
        ("0.5,0.5,\n0.5,0.5,0.5\n", "line 1: the row has 2 values for 3 arms"),
        ("0.5,NaN\n0.5,0.5\n", "line 1: the value for 'arm-1' is 'NaN'"),
        ("a,b,note\n0.5,0.5,fine\n", "line 2: the value for 'note' is 'fine'"),
        (b"\x81\x8d,b\n0.5,0.5\n", "Save the file as UTF-8"),
        ("a,a\n0.5,0.5\n", "'a' is repeated"),
        ("a,b\n", "no rows of numbers"),
        ("", "no rows of numbers"),
    ],
)
def test_a_bad_matrix_is_named_with_the_line(tmp_path, text, message):
    with pytest.raises(InputError, match=f"m.csv.*{message}"):
        world_from(tmp_path, "m.csv", text)


@given(st.binary(max_size=60) | st.text('01.,;a"\n\r', max_size=30))
def test_any_matrix_file_gives_chances_or_a_clear_error(tmp_path_factory, content):
    try:
        rates = world_from(tmp_path_factory.mktemp("any"), "m.csv", content).rates
    except InputError as error:
        assert "m.csv" in str(error)
    else:
        assert rates.size and ((rates >= 0) & (rates <= 1)).all()
