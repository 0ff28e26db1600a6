"""The embedded API's requests a second, beside an empty handler's: python -m benchmarks.api_speed

It needs wrk. Each round loads both in turn, and the ratio is the median of the rounds'.
"""

import argparse
import re
import secrets
import subprocess
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.markdown import print_header, print_row
from broker.api import ApiProcess

CONNECTIONS = 64
ARMS = ",".join(f"arm-{number}" for number in range(20))
# Visits by 10,000 users. After each, one that was 200 visits ago has its reward, of 0 or 1.
SCRIPT = """
wrk.method, wrk.headers["Content-Type"] = "POST", "application/json"
local sent = 0
request = function()
  sent = sent + 1
  if sent %% 2 == 0 and sent > 400 then
    local body = '{"id":"%(run)s' .. sent - 401 .. '","reward":' .. math.random(0, 1) .. '}'
    return wrk.format(nil, "/v1/reward", nil, body)
  end
  local body = '{"id":"%(run)s' .. sent .. '","user":"u' .. math.random(10000) .. '"%(extra)s}'
  return wrk.format(nil, "/v1/choose", nil, body)
end
"""
CASES = {
    "Choices and rewards": ("", False),
    "The same, with `--outcomes`": ("", True),
    "Rankings of 3 with a context, and `--outcomes`": (
        ',"count":3,"context":{"device":"phone","hour":21}',
        True,
    ),
}


def load(server: ApiProcess, folder: Path, extra: str, seconds: int) -> float:
    script = folder / "load.lua"
    script.write_text(SCRIPT % {"run": secrets.token_hex(4), "extra": extra})
    command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", f"-s{script}", server.url]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    if "Non-2xx" in report or "Socket errors" in report:
        raise RuntimeError(report)
    return float(re.findall(r"Requests/sec: *(\S+)", report)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=6)
    options = parser.parse_args()
    print_header(["Requests a second", "Empty handler", "`api`", "Ratio", "Worst round"])
    for name, (extra, has_outcomes) in CASES.items():
        with TemporaryDirectory() as place:
            folder = Path(place)
            flags = ["--arms", ARMS, "--state", folder / "state"]
            flags += ["--outcomes", folder / "outcomes.jsonl"] * has_outcomes
            with (
                ApiProcess(folder, module="benchmarks.empty_handler") as empty,
                ApiProcess(folder, *flags) as api,
            ):
                rounds = [
                    [load(server, folder, extra, options.seconds) for server in (empty, api)]
                    for _ in range(options.rounds)
                ]
        ratios = [ours / bare for bare, ours in rounds]
        rates = [f"{median(column):,.0f}" for column in zip(*rounds, strict=True)]
        print_row([name, *rates, f"{median(ratios):.2f}", f"{min(ratios):.2f}"])


if __name__ == "__main__":
    main()
