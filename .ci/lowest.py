"""Prints requirements that hold each library that users install to the lowest version allowed."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["confluent"] + extras["crc32c"]:
    floor = re.match(r"([^<>=]+)>=([\d.]+)", requirement)
    if not floor:
        raise SystemExit(f"Give {requirement} a floor in pyproject.toml, as NAME>=VERSION.")
    print(f"{floor[1]}=={floor[2]}")
