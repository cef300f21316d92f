"""The command line: run a command, and turn whatever stops it into one line or none."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from spl1._cli.arguments import parse
from spl1._io.names import redacted

# What a shell reports for a command that SIGINT or SIGPIPE ended.
INTERRUPTED = 130
PIPE_CLOSED = 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``spl1``, and return its exit status."""
    if sys.stdout is None:
        return _fail("standard output is closed")
    try:
        options = parse(arguments)
        if options.command != "predict" and isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # a report may hold any name
        from spl1._cli import commands  # scikit-learn is slow to import, and --help needs none

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            commands.run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        _drop_output()
        return PIPE_CLOSED
    except OSError as error:
        if error.filename is None:
            _drop_output()
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else error)
    except MemoryError as error:
        return _fail(f"out of memory. {error}")
    except (ValueError, ImportError) as error:
        return _fail(error)
    return 0


def _drop_output() -> None:
    """Python flushes standard output as it exits, and would fail a second time."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _fail(cause: object) -> int:
    print("spl1: error:", *map(redacted, str(cause).split()), file=sys.stderr)
    return 1


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print("spl1: warning:", *str(message).split(), file=sys.stderr)
