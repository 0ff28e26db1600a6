"""The `streambandit` program: its commands, and how each kind of failure ends."""

import contextlib
import gc
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from streambandit import __version__
from streambandit.cli import printing
from streambandit.cli.command import Command, Program, with_shared_options
from streambandit.errors import InputError, StreambanditError
from streambandit.learning.jit.memory_limit import limits_in_force, load_blas_within_limits

# NAME is the function NAME of the module cli/commands/NAME.py. Its docstring is its help.
COMMANDS: list[str] = [
    "fit",
    "replay",
    "evaluate",
    "simulate",
    "api",
    "serve",
    "change",
    "ingest",
    "produce",
    "recover",
    "inspect",
    "compile",
]


def main() -> None:
    """Run the program, and exit."""
    # A request to stop unwinds as Ctrl-C does, so that half-written files are removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # We make few cycles, and looking for them so often means walking every batch's long lists.
    gc.set_threshold(50_000)
    # Our matrices are small, and each further thread spins and reserves 84 MB.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if limits_in_force():  # Arrow's own pool reserves 1 GB.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    status = run(sys.argv[1:])
    try:
        sys.stdout.flush()
    except OSError:
        # Python would flush again as it exits, and print a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(status)


def run(arguments: Sequence[str]) -> int:
    """Run one command line. Gives 0 for success, 2 for bad usage or input, and otherwise 1."""
    try:
        with printing.warnings_shown(), printing.compiling_shown():
            status = _invoke(arguments)
        sys.stdout.flush()
    except InputError as error:
        return _fail(str(error), 2)
    except StreambanditError as error:
        return _fail(str(error))
    except BrokenPipeError:
        return 1
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else f"{error}.")
    except KeyboardInterrupt:
        return _fail("Interrupted.")
    except MemoryError:
        return _fail("Out of memory. Set --user-limit or --pending-limit to use less." + _limits())
    except Exception as error:
        if os.environ.get("STREAMBANDIT_DEBUG"):
            raise
        # Libraries that run out of memory raise all kinds of errors.
        cause = _limits() or "\nThis is a fault in streambandit."
        return _fail(
            f"{type(error).__name__}: {error}{cause} Set STREAMBANDIT_DEBUG=1 to see where."
        )
    return status


def _limits() -> str:
    return "".join(
        f"\nThe memory limit (ulimit {flag} {size // 1024}) may be the cause. Raise it."
        for flag, size in limits_in_force().items()
    )


def _invoke(arguments: Sequence[str]) -> int:
    try:
        typer.main.get_command(_build_app()).main(list(arguments), prog_name="streambandit")
    except SystemExit as stop:
        if stop.code == 128 + signal.SIGINT:
            raise KeyboardInterrupt from None
        return int(stop.code or 0)
    return 0


def _build_app() -> typer.Typer:
    # Plain help: drawing it with rich would take longer than everything else together.
    app = typer.Typer(
        cls=Program,
        no_args_is_help=True,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_program)
    for name in COMMANDS:
        function = getattr(import_module(f"streambandit.cli.commands.{name}"), name)
        summary = function.__doc__ and function.__doc__.partition("\n")[0]
        app.command(name, cls=Command, short_help=summary)(with_shared_options(function))
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        printing.show(f"streambandit {__version__}")
        raise typer.Exit


def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Learn which option to show each user, from a log, over HTTP or live on Kafka.

    \b
    Example:
      streambandit replay clicks.csv --out decisions.jsonl
    """
    load_blas_within_limits()


def _fail(message: str, status: int = 1) -> int:
    with contextlib.suppress(OSError):
        printing.note(f"Error: {message}")
    return status
