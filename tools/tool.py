"""What the tools share: messages, exit status and tables."""

import logging
import sys
from collections.abc import Callable, Iterable, Sequence

from rtaec.errors import InputError, RtaecError


def run_tool(main: Callable[[], None]) -> None:
    log = logging.getLogger("rtaec")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        main()
    except RtaecError as error:
        log.error("error: %s", error)
        sys.exit(2 if isinstance(error, InputError) else 1)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))
