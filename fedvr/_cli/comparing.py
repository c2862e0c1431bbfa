"""`fedvr compare` and `fedvr report`."""

from pathlib import Path
from typing import Annotated

import typer

from fedvr._cli import options


def compare(
    scenario: options.ScenarioName,
    out: options.Out = None,
    assignments: options.Assignments = None,
    backend: options.BackendName = None,
    address: options.Address = None,
    actors: Annotated[
        int | None, typer.Option(metavar="N", help="On Ray: the most runs at a time.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run a scenario's variants on several seeds, and rank them.

    The same command continues a comparison that was interrupted.
    """
    from fedvr._comparing import api
    from fedvr._comparing.display import print_ranking
    from fedvr._scenario.overrides import parse_assignments
    from fedvr._scenario.scenario import Scenario

    checked = Scenario(scenario, parse_assignments(assignments or []))
    folder = out or api.default_folder(checked)
    try:
        comparison = api.compare(
            checked,
            out=folder,
            backend=backend,
            address=address,
            actors=actors,
            overwrite=overwrite,
            progress=True,
        )
    except KeyboardInterrupt as stopped:
        print(f"Interrupted: {str(stopped) or 'no run had begun'}.")
        raise typer.Exit(130) from None
    print_ranking(comparison._study)
    print(f"Report: {folder / 'report.html'}")
    sound = any(run["status"] in ("reached", "budget") for run in comparison._study.runs)
    raise typer.Exit(0 if sound else 1)


def report(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="DIR...", help="Comparisons, finished runs, or folders of them."),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH",
            help="A folder, or a file ending in .html. Default: DIR, or for several a new folder "
            "under runs/.",
        ),
    ] = None,
    export: Annotated[
        list[str] | None,
        typer.Option(metavar="FORMATS", help="Also write any of pdf,svg,png,csv,tex, or all."),
    ] = None,
    cost: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Rank by time, uplink-bits, total-bits or rounds."),
    ] = None,
    measure: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Draw distance, gap, gradient_norm, objective or accuracy."
        ),
    ] = None,
    baseline: Annotated[
        str | None, typer.Option(metavar="NAME", help="The variant that factors refer to.")
    ] = None,
) -> None:
    """Write report.html, figures and tables for finished runs."""
    from fedvr._comparing.display import print_ranking
    from fedvr._comparing.gathering import gather
    from fedvr.results.atomic import make_folder
    from fedvr.results.report.exports import parse_formats, write_exports
    from fedvr.results.report.page import write_page

    formats = parse_formats(export or [])
    folders = [folder.expanduser() for folder in folders]
    study = gather(folders, cost, measure, baseline)
    place = out or (folders[0] if len(folders) == 1 else options.fresh_folder("report"))
    page = place if place.suffix == ".html" and not place.is_dir() else place / "report.html"
    make_folder(page.parent)
    write_page(study, page)
    written = write_exports(study, page.parent / "exports", formats)
    print_ranking(study)
    print(f"Report: {page}")
    if written:
        print(f"Exports: {len(written)} files in {written[0].parent}")
