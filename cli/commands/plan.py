"""`feederflex plan`."""

from typing import Annotated

import typer

from ..console import showing_progress, warn
from ..options import DEFAULT_OUT, Out, Overrides, StudyPath
from ..summary import print_plan


def plan(
    study: StudyPath,
    method: Annotated[
        str | None,
        typer.Option(metavar="M", help="auto, fourier, miqp, csa, ga or misocp. Default: the study's."),
    ] = None,
    out: Out = DEFAULT_OUT,
    overrides: Overrides = None,
) -> None:
    """Find where to put batteries, and how big."""
    from ...planning.planner import plan as make_plan
    from ...report import write_report
    from ...study.loading import load_study

    loaded = load_study(study, overrides or ())
    warn(loaded.notes)
    with showing_progress():
        result = make_plan(loaded, method)
    warn(result.notes)
    result.write(out)
    print_plan(result)
    print(f"Report: {write_report(result, out)}")
    raise typer.Exit(0 if result.feasible else 1)
