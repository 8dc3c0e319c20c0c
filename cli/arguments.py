"""Arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lockfeed.cli.output import announce_compiling

if TYPE_CHECKING:
    from lockfeed.controller import Rig

RigPath = Annotated[Path, typer.Argument(metavar="RIG", help="The rig file.", readable=False)]
RunPath = Annotated[Path, typer.Argument(metavar="RUN", help="A recording.", readable=False)]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object, and nothing else.")]


def open_rig(path: Path) -> "Rig":
    from lockfeed.controller.settings.rigfile import RigFile

    file = RigFile.read(path)
    file.settings()  # a mistake is reported without waiting for Numba
    from lockfeed.controller import Rig

    announce_compiling()
    return Rig(file)
