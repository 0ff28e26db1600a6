"""Files of `--arm-features`, and cells that hold sets, as people write them."""

from pathlib import Path

import pandas as pd
import pytest

from streambandit import Bandit
from streambandit.evaluation import evaluate
from streambandit.logs.arm_features import read_arm_features
from streambandit.logs.options import ReadOptions
from tests.cli.conftest import cli  # noqa: F401
from tests.evaluation.logs import logged_rows, says
from tests.features.test_logs import read, written

PRICES = {"sku-1": {"price": 3}, "sku-2": {"price": 4.5}}
LIKES = [["Drama", "Film noir"], ["Film noir", "War"], ["Drama", "War"]]


def likes(cells):
    return pd.DataFrame({"user": "u", "arm": "a", "reward": 1, "likes": cells})


@pytest.fixture(params=["frame", "csv", "parquet", "jsonl"])
def stored(request, tmp_path):
    def store(frame):
        path = tmp_path / "table"
        if request.param == "jsonl":
            frame.to_json(path, orient="records", lines=True)
        elif request.param != "frame":
            getattr(frame, f"to_{request.param}")(path, index=False)
        return frame if request.param == "frame" else path

    return store


@pytest.mark.parametrize(
    "spell", [str, lambda each: str(each).replace(",", "")], ids=["list", "numpy"]
)
def test_lists_that_python_printed_are_sets(stored, spell, caplog):
    assert read(stored(likes(list(map(spell, LIKES)))), context="all") == [
        {"likes": each} for each in LIKES
    ]
    assert not caplog.text


@pytest.mark.parametrize("separator", ["|", ", ", ";"])
def test_other_sets_get_a_warning_that_names_the_option(stored, separator, caplog):
    log = stored(likes(list(map(separator.join, LIKES))))
    read(log, context="all")
    assert "'likes' has cells such as" in caplog.text and "--sets" in caplog.text
    caplog.clear()
    assert read(log, context="all", sets="likes") == [{"likes": each} for each in LIKES]
    assert not caplog.text


def test_numbers_in_a_set_are_labels(tmp_path, caplog):
    log = written(
        tmp_path, 'user,arm,reward,ids,size\nu,a,1,[7 8],1.500\nu,a,1,"1,2",2\nu,a,1,NA,\n'
    )
    assert read(log, context="all", sets="ids") == [
        {"ids": ["7", "8"], "size": 1.5},
        {"ids": ["1", "2"], "size": 2},
        None,
    ]
    read(likes(["[1 2]", "[3 4]"]), context="all")
    assert "--sets" in caplog.text


def test_commas_in_names_are_no_sets(caplog):
    cells = ["Paris, France", "Lyon, France", "Matrix, The", "Oslo"]
    assert read(likes(cells), context="all") == [{"likes": each} for each in cells]
    assert not caplog.text


def test_evaluate_learns_from_sets():
    rows = [
        row | {"likes": f"{'Drama' if int(row['user'][1:]) % 2 else 'War'}|tag-{n}"}
        for n, row in enumerate(logged_rows(6000))
    ]
    options = {"columns": {"user": "none"}, "context": "likes"}
    assert evaluate(rows, **options).results[0].value < 0.48
    assert evaluate(rows, sets="likes", **options).results[0].value > 0.58


@pytest.mark.parametrize(
    "text",
    [
        "Catalogue export\n\narm,price\nsku-1,3\nsku-2,4.5\n",
        "Exported today, by Ann\n\narm,price\nsku-1,3\nsku-2,4.5\n",
        "Catalogue,\n,\nsku,price\nsku-1,3\nsku-2,4.5\n",
        "sep=;\nsku;price\nsku-1;3\nsku-2;4,5\n",
        "sku::price\nsku-1::3\nsku-2::4.5\n",
        "sku,price\nsku-1,3\nsku-2,4.5\nTotal,7.5\n",
        "price,arm\n3,sku-1\n4.5,sku-2\nTotal,\n",
        ",sku,price\n0,sku-1,3\n# cheap, then dear,\n,sku,price\n1,sku-2,4.5\n",
    ],
)
def test_an_untidy_catalogue(tmp_path, text, caplog):
    assert read_arm_features(written(tmp_path, text), ReadOptions()) == PRICES
    assert not caplog.text


@pytest.mark.parametrize("stored", ["csv", "parquet", "jsonl"], indirect=True)
def test_a_catalogue_in_any_format_has_its_arms_in_the_named_column(stored):
    films = pd.DataFrame({"type": ["arrival", "arm"], "movieId": [1, 2], "genres": ["A|B", "C"]})
    options = ReadOptions(columns={"arm": "movieId", "user": "who"}, sets="genres")
    assert read_arm_features(stored(films), options) == {
        "1": {"type": "arrival", "genres": ["A", "B"]},
        "2": {"type": "arm", "genres": ["C"]},
    }


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("1|Film one|Drama\n2|Film two|Comedy\n", {"1": {"2": "Film one", "3": "Drama"}}),
        ("My films\nsku-1,Drama\nsku-2,War\n", {"sku-1": {"2": "Drama"}}),
        ("sale,30\nnew-in,10\n", {"sale": {"2": 30}}),
        ("item,0,1\na,0.5,1\nb,0,2\n", {"a": {"0": 0.5, "1": 1}}),
        ("item,part\nTotal,arm\nb,leg\n", {"Total": {"part": "arm"}}),
    ],
)
def test_the_first_item_of_a_catalogue_is_not_lost(tmp_path, text, first, caplog):
    found = read_arm_features(written(tmp_path, text), ReadOptions())
    assert len(found) == 2 and first.items() <= found.items()
    assert ("no header" in caplog.text) == (not text.startswith("item"))


@pytest.mark.parametrize(("spelling", "count"), [("{}", 3), ("{}.0", 0)])
def test_commands_say_how_many_arms_have_features(cli, spelling, count):  # noqa: F811
    rows = logged_rows(300, arms="123")
    pd.DataFrame(rows).rename(columns={"arm": "movieId"}).to_csv("log.csv", index=False)
    films = [f"Film {n},{spelling.format(n)},Drama|War\n" for n in range(1, 9)]
    Path("films.csv").write_text("title,movieId,genres\n" + "".join(films))
    flags = [
        "log.csv",
        "--columns",
        "arm=movieId",
        "--arm-features",
        "films.csv",
        "--sets",
        "genres",
    ]
    run = cli("replay", *flags, "--state", "state", "--json")
    assert run.json["arms_with_features"] == count
    features = Bandit.load("state").driver.arms.features
    assert features[spelling.format(1)] == {"title": "Film 1", "genres": ["Drama", "War"]}
    assert f"Arms with features {count}" in " ".join(cli("inspect", "state").out.split())
    for said in (run.err, cli("evaluate", *flags, "--policy", "uniform").err):
        assert ("Only 0 of the 3 arms have features" in said and "'1.0'" in said) == (not count)


def test_sets_are_not_ignored_in_silence_for_events(cli, tmp_path):  # noqa: F811
    log = written(tmp_path, '{"type": "arrival", "id": "e", "user": "u", "shown": "a"}\n')
    assert "send a set as a list" in cli("replay", log, "--sets", "likes").err


def test_the_library_warns_of_features_for_other_arms():
    for key, is_lacking in [(int, False), ("{}.0".format, True)]:
        features = {key(n): {"size": n} for n in (1, 2, 3)}
        [result] = evaluate(logged_rows(300, arms="123"), "uniform", arm_features=features).results
        assert says(result, "have features") == is_lacking
