"""Whole commands against the first release, which git takes from the history."""

import io
import os
import subprocess
import tarfile
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import pandas as pd

from analyses.benchmarks.problems import age_structured
from analyses.benchmarks.timing import in_new_process

RELEASE, ROOT = "58e8055", Path(__file__).parents[2]


def release() -> pd.DataFrame:
    archive = subprocess.check_output(["git", "archive", RELEASE, "nipahsa"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall("old", filter="data")
        Path("large.toml").write_text(age_structured(20).to_toml(), encoding="utf-8")

        def run(version: str, *arguments: str) -> dict[str, float]:
            with patch.dict(os.environ, PYTHONPATH=str(ROOT if version == "now" else Path("old").resolve())):
                return in_new_process("-m", "nipahsa", *arguments)

        versions = ("released", "now")
        small = [{x: run(x, "rank", "omede2021", "-n", "256") for x in versions} for _ in range(9)]
        rows = {("a small rank", x): min((turn[x] for turn in small), key=lambda row: row["seconds"]) for x in versions}
        for version, name in zip(versions, ("sobol", "sobol_refined"), strict=True):
            row = rows["the report of 100 states", version] = run(version, "report", "large.toml", "--out", version)
            table = pd.read_csv(f"{version}/{name}.csv")
            row["widest interval"] = (table["high"] - table["estimate"]).max()
    return pd.DataFrame(rows).T.rename_axis(["job", "version"]).reset_index()
