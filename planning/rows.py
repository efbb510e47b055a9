"""An answer as one row of a table, the same for comparing methods and for ranking feeders."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from ..study.assessment import Assessment, Figures
from ..study.tables.batteries import Battery

ANSWER = {
    "feasible": "boolean",
    "batteries": "Int64",
    **dict.fromkeys(("kwh", "kw"), "float"),
    **dict.fromkeys(("sites", "phases", "sizes_kwh", "sizes_kw", "violations"), "string"),
    **dict.fromkeys(Figures.__dataclass_fields__, "float"),
}
"""The columns and their types. Each may be empty, where there is no answer."""


def answer_cells(new: Sequence[Battery], after: Assessment) -> dict[str, Any]:
    return {
        "feasible": after.feasible,
        "batteries": len(new),
        "kwh": sum(one.kwh for one in new),
        "kw": sum(one.kw for one in new),
        "sites": "; ".join(one.bus for one in new),
        "phases": "; ".join(one.phases or "" for one in new),
        "sizes_kwh": "; ".join(f"{one.kwh:.1f}" for one in new),
        "sizes_kw": "; ".join(f"{one.kw:.1f}" for one in new),
        "violations": "; ".join(map(str, after.breaches)),
        **after.figures.as_dict(),
    }


def typed_frame(rows: Iterable[Mapping[str, Any]], columns: Mapping[str, str]) -> pd.DataFrame:
    """Missing text is empty, and missing numbers are NaN."""
    frame = pd.DataFrame(list(rows), columns=list(columns)).astype(dict(columns))
    return frame.fillna({name: "" for name, kind in columns.items() if kind == "string"})
