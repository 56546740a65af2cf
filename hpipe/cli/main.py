"""The entry point. Nothing heavy is imported until a command has been parsed."""

from __future__ import annotations

import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from hpipe.cli.parser import make_parser
from hpipe.errors import HpipeError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. A user's mistake exits 2, with one message."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a name's letters
    options = make_parser().parse_args(arguments)
    try:
        from hpipe.cli import commands
        from hpipe.runtime import progress

        with warnings.catch_warnings(), progress.shown(not getattr(options, "quiet", False)):
            warnings.showwarning = _show_warning
            commands.execute(options)
        sys.stdout.flush()
    except HpipeError as error:
        print(f"hpipe: error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print(
            "hpipe: error: Out of memory. Use fewer workers, or a cheaper method.", file=sys.stderr
        )
        return 2
    except KeyboardInterrupt:
        print("hpipe: interrupted. Run the same command to go on.", file=sys.stderr)
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"hpipe: warning: {message}", file=sys.stderr)
