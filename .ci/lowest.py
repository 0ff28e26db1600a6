"""Prints requirements that hold each library that users install to the lowest version allowed."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
installed = (each for name in ("confluent", "crc32c", "registry") for each in extras[name])
for requirement in [*project["dependencies"], *installed]:
    floor = re.match(r"([^<>=]+)>=([\d.]+)", requirement)
    if not floor:
        raise SystemExit(f"Give {requirement} a floor in pyproject.toml, as NAME>=VERSION.")
    print(f"{floor[1]}=={floor[2]}")
