"""A ranking for a person: each output's parameters that matter, and the rest on a line."""

import pandas as pd

from nipahsa.errors import listing
from nipahsa.model.wording import label
from nipahsa.rounding import places_for, rounded
from nipahsa.sensitivity.methods import METHODS
from nipahsa.sensitivity.table import INFLUENTIAL, NEGLIGIBLE, UNRESOLVED

_BAR, _MOST_ROWS, _MOST_OUTPUTS = 20, 10, 20
_MEANING = {
    "ST": "total share of variance (ST)",
    "shapley": "Shapley share of variance",
    "mu_star": "mean size of effect (mu*)",
    "prcc": "PRCC",
    "pawn": "PAWN index",
}


def brief(table: pd.DataFrame, method: str, model: object) -> str:
    table = table[table["time"].isna()] if "time" in table else table
    main, blocks, undefined = METHODS[method].main_index, [], []
    for output, rows in table.groupby("output", sort=False):
        own = rows[rows["index"] == main]
        if own["estimate"].isna().all():
            undefined.append(str(output))
            continue
        description = label(model, str(output)).description
        head = f"{output}{f' ({description})' * bool(description)}: {_MEANING.get(main, main)}"
        pairs = rows[(rows["index"] == "S2") & (rows["verdict"] == INFLUENTIAL)]
        blocks.append([head + ", with 95% interval" * bool(own["low"].notna().any()), *_lines(own, pairs, model)])
    text = ["\n".join(block) for block in blocks[:_MOST_OUTPUTS]]
    text += [f"{len(blocks) - _MOST_OUTPUTS} more outputs are not shown."] * (len(blocks) > _MOST_OUTPUTS)
    text += [f"No indices for {listing(undefined, 8)}."] * bool(undefined)
    return "".join(x if x.isprintable() or x == "\n" else "\ufffd" for x in "\n\n".join(text))


def _lines(rows: pd.DataFrame, pairs: pd.DataFrame, model: object) -> list[str]:
    largest = rows["estimate"].abs().max()
    # One that is not resolved gets a row only if it may rival those that matter.
    rivals = (rows["verdict"] == UNRESOLVED) & (rows["estimate"].abs() > 0.05 * largest)
    shown = rows[(rows["verdict"] == INFLUENTIAL) | rivals].head(_MOST_ROWS)
    cells = []
    for row in pd.concat([shown, pairs.head(_MOST_ROWS)]).itertuples():
        width = row.high - row.low
        places = min(places_for(largest) + 1, places_for(width) if width > 0 else 99)
        interval = "" if pd.isna(width) else f"{rounded(row.low, places)} to {rounded(row.high, places)}"
        bar = "█" * round(_BAR * min(abs(row.estimate) / largest, 1)) or "▏"
        remark = label(model, str(row.parameter)).description if row.index != "S2" else "the pair's own share (S2)"
        remark = f"(not resolved) {remark}" if row.verdict == UNRESOLVED else remark
        cells.append((str(row.parameter), bar.ljust(_BAR), rounded(row.estimate, places), interval, remark[:60]))
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        f"  {name:{widths[0]}}  {bar}  {value:>{widths[2]}}  {interval:{widths[3]}}  {remark}".rstrip()
        for name, bar, value, interval, remark in cells
    ]
    rest = rows.drop(shown.index)
    for verdict in (INFLUENTIAL, UNRESOLVED, NEGLIGIBLE, "undefined"):
        if names := list(rest["parameter"][rest["verdict"] == verdict]):
            names = sorted(names) if verdict == NEGLIGIBLE else names
            lines.append(f"  {'also ' * (verdict == INFLUENTIAL)}{verdict}: {listing(names, 24)}")
    return lines
