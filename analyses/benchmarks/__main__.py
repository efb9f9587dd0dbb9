"""python -m analyses.benchmarks [PART ...]: all of them by default."""

import sys
from importlib import import_module

PARTS = {"commands": "studies", "ratios": "studies"} | {
    name: name for name in ("control", "throughput", "structure", "fitting", "chance")
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        table = getattr(import_module(f"analyses.benchmarks.{PARTS[part]}"), part)()
        digits = 7 if part == "control" else 3
        print(
            f"\n{part}\n{table.to_string(index=False, na_rep='', float_format=f'{{:.{digits}g}}'.format)}", flush=True
        )
