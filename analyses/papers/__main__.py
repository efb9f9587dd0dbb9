"""python -m analyses.papers: write results/ again."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from analyses.papers.studies import as_csv, everything

if __name__ == "__main__":
    plt.switch_backend("agg")
    for name, item in everything():
        path = Path(__file__).parents[2] / "results" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(item, pd.DataFrame):
            path.write_text(as_csv(item), encoding="utf-8", newline="")
        else:
            item().savefig(path, dpi=90)
            plt.close("all")
        print(f"results/{name}")
