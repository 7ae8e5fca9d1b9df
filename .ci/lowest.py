"""Print pip's constraints for the lowest versions that pyproject.toml declares."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["parquet"], *extras["dask"]]:
    found = re.match(r"([\w-]+)(?:\[.*?\])?>=([\d.]+)", requirement)
    if found is None:
        raise SystemExit(f"{requirement} declares no lowest version.")
    print(f"{found[1]}=={found[2]}")
