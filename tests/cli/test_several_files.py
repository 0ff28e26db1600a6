"""A log as a warehouse exports it."""

import gzip
import json
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import dataset, parquet

from streambandit.evaluation import evaluate
from tests.cli.test_joining import START, outcomes, write

ROWS = [
    {"user": f"u{n % 7}", "arm": "a b/c"[: 1 + n % 2 * 4], "reward": n % 3 // 2, "time": START + n}
    | {"device": [None, "phone"][n % 5 // 4], "probability": 0.5}
    for n in range(60)
]


@pytest.fixture
def wanted(cli):
    write("whole.jsonl", "".join(json.dumps(row) + "\n" for row in ROWS))
    return outcomes(cli, "whole.jsonl", "--context", "all")[1]


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_a_hive_folder_is_the_whole_log_in_time_order(cli, wanted, kind):
    hive = {"partitioning": ["arm", "device"], "partitioning_flavor": "hive"}
    dataset.write_dataset(pa.Table.from_pylist(ROWS), "export", format=kind, **hive)
    for marker in ("_SUCCESS", ".part-0.crc", "_temporary/part-0.csv", "manifest"):
        write(f"export/{marker}", "x")
    write("export/part-9.csv", "")
    Path("export/part-8.csv.gz").write_bytes(gzip.compress(b""))
    files = [str(path) for path in Path("export").glob("a*/*/*")]
    for given in (["export"], ["export/*"], [f"export/**/*.{kind}"], files):
        assert outcomes(cli, *given, "--context", "all")[1] == wanted
    assert (
        evaluate(files, "uniform").rows == cli("fit", "export", "--state=s", "--json").json["rows"]
    )


def test_files_of_several_formats_and_zstd(cli, wanted):
    parquet.write_table(pa.Table.from_pylist(ROWS[::3]), "a.parquet", compression="zstd")
    text = "".join(json.dumps(row) + "\n" for row in ROWS[1::3]).encode()
    Path("b.jsonl.zst").write_bytes(b"".join(pa.compress(t, "zstd") for t in (text[:9], text[9:])))
    pd.DataFrame(ROWS[2::3]).to_csv("c.csv.gz", index=False)
    assert outcomes(cli, "c.csv.gz", "a.parquet", "b.jsonl.zst", "--context", "all")[1] == wanted
    Path("b.jsonl.zst").write_bytes(Path("b.jsonl.zst").read_bytes()[:-9])
    assert "b.jsonl.zst is a damaged or unfinished zstd file" in cli("replay", "b.jsonl.zst").err


def test_events_in_two_files_are_merged_by_time(cli):
    events = Path(__file__).parents[2] / "replay_data/shop-events.jsonl"
    lines = events.read_text().splitlines(keepends=True)
    write("a.jsonl", "".join(line for line in lines if '"arrival"' in line))
    write("b.jsonl", "".join(line for line in lines if '"arrival"' not in line))
    assert outcomes(cli, "a.jsonl", "b.jsonl")[1] == outcomes(cli, events)[1]


def test_a_fault_names_its_own_file_even_after_sorting(cli):
    write("logs/1.csv", "user,arm,reward,time,probability\nu,a,1,9,0.5\n")
    write("logs/2.csv", "user,arm,reward,time,probability\nu,a,1,8,0.5\nu,a,1,7,\n")
    assert "logs/2.csv, line 3: The row has no probability" in cli("evaluate", "logs").err
    assert "is also the input" in cli("replay", "logs", "--out", "logs/2.csv").err


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("2.csv", "user,arm,reward\nu,a,1\n", "have times: logs/2.csv has none"),
        ("2.jsonl", '{"type": "forget", "user": "u"}\n', "mixes event logs and tables"),
        ("_delta_log/0.json", "{}", "is a Delta Lake table"),
        ("README.md", "# About\nThese files\n", "logs/README.md, line"),
    ],
)
def test_a_folder_that_would_be_misread_is_refused(cli, name, text, words):
    write("logs/1.csv", "user,arm,reward,time\nu,a,1,9\n")
    write(f"logs/{name}", text)
    assert words in cli("replay", "logs").err and words in cli("replay", "logs/*").err


def test_no_file_and_a_file_twice_are_refused(cli, wanted):
    Path("empty").mkdir()
    assert "empty has no file to read" in cli("replay", "empty").err
    assert "is given twice" in cli("replay", "whole.jsonl", "./whole.jsonl").err


def test_dotted_paths_lead_into_structs_frames_and_events(cli):
    rows = [{"who": {"id": 7, "geo": {"city": "Lyon"}}, "arm": "a", "reward": 1, "probability": 1}]
    parquet.write_table(pa.Table.from_pylist(rows), "t.parquet")
    for context in ("all", "who.geo.city"):
        _, [row] = outcomes(cli, "t.parquet", "--columns=user=who.id", "--context", context)
        assert (row["user"], row["context"]) == ("7", {"who.geo.city": "Lyon"})
    assert evaluate(pd.DataFrame(rows), columns={"user": "who.id"}).users == 1
    assert "no column 'who.name'" in cli("replay", "t.parquet", "--columns=user=who.name").err
    write("e.jsonl", json.dumps(rows[0] | {"type": "arrival", "id": "e", "arms": ["a"]}))
    assert outcomes(cli, "e.jsonl", "--columns=user=who.id")[1][0]["user"] == "7"
