"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

StudyPath = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.", show_default=False)]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="Folder for the results.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Override a key of the study. Repeatable."),
]
PlanPath = Annotated[
    Path | None, typer.Option("--plan", metavar="FILE", help="A plan.json whose batteries join the study's.")
]
DEFAULT_OUT = Path("out")
