"""`import`: one command for each kind of file."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from ecnam.cli.common import ConfigOption, read_settings
from ecnam.cli.terminal import complain, say
from ecnam.importing.report import ImportReport

app = typer.Typer(
    no_args_is_help=True,
    help="Load a file, also while the server runs. Unusable rows are reported and skipped.",
)

FileArgument = Annotated[Path, typer.Argument(metavar="FILE", help="The file to load.")]
EncodingOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The file's encoding, such as cp1251. Default: detected."),
]
ColumnOption = Annotated[
    str | None,
    typer.Option(metavar="COLUMN", help="Its heading, or its position from 1. Default: detected."),
]


@app.command()
def names(
    file: FileArgument,
    number_column: ColumnOption = None,
    name_column: ColumnOption = None,
    encoding: EncodingOption = None,
    config: ConfigOption = None,
) -> None:
    """Load numbers and their names from a CSV file into the directory.

    A row replaces the entry with its number; other entries stay. A prefix is written +1202555*.
    """
    from ecnam.importing.names import import_names
    from ecnam.storage.database import Database

    settings = read_settings(config)
    with closing(Database(settings.data_dir)) as database:
        report = import_names(
            file,
            database,
            region=settings.region,
            encoding=encoding,
            number_column=number_column,
            name_column=name_column,
        )
    _show(report, file)
    if all(source.type != "directory" for source in settings.sources):
        complain("warning", 'no source has type = "directory", so calls do not use these names')


@app.command()
def subscribers(
    file: FileArgument, encoding: EncodingOption = None, config: ConfigOption = None
) -> None:
    """Load subscribers and their settings. A change applies to the next call."""
    from ecnam.importing.subscribers import import_subscribers
    from ecnam.storage.database import Database

    settings = read_settings(config)
    with closing(Database(settings.data_dir)) as database:
        report = import_subscribers(file, database, settings, encoding=encoding)
    _show(report, file)


def _show(report: ImportReport, file: Path) -> None:
    for row, reason in report.problems:
        complain("skipped", f"row {row}: {reason}")
    if unnamed := report.skipped - len(report.problems):
        complain("skipped", f"{unnamed} more rows")
    say(
        f"{file}: {report.added} added, {report.changed} changed, "
        f"{report.unchanged} unchanged, {report.skipped} skipped."
    )
