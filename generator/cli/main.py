"""The `pricemaker` command."""

import functools
import gc
import inspect
import logging
import os
import signal
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from ..defaults import OBJECTS_BETWEEN_COLLECTIONS
from ..equilibria.commands import equilibrium
from ..errors import InputError, PricemakerError
from ..past_days.commands import backtest, offer
from ..studies.commands import sweep
from . import cases, solving
from .display import forgiving, say
from .options import with_options_of_a_script

# Plain help: drawing it with rich would take longer than all the rest.
app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def _with_exit_codes(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def guarded(*args: Any, **kwargs: Any) -> None:
        log, handler = logging.getLogger("pricemaker"), _ToStandardError(logging.INFO)
        log.addHandler(handler)
        level = log.level
        log.setLevel(logging.INFO)
        try:
            command(*args, **kwargs)
            sys.stdout.flush()  # so that a full disk is reported here
        except PricemakerError as error:
            say(error)
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
        except OSError as error:
            say(f"{error.filename or 'A file'}: {error.strerror or error}.")
            raise typer.Exit(2) from None
        except (KeyboardInterrupt, MemoryError) as error:
            cause = "Out of memory" if isinstance(error, MemoryError) else "Interrupted"
            say(" ".join([f"{cause}.", *getattr(error, "__notes__", ["Any earlier result is as it was."])]))
            raise typer.Exit(1) from None
        finally:
            log.removeHandler(handler)
            log.setLevel(level)

    return guarded


def _without(options: str, command: Any) -> Any:
    """Return a command without some options. Typer reads the options from the signature, so two commands can share one
    function."""
    signature = inspect.signature(command)
    command.__signature__ = signature.replace(
        parameters=[p for p in signature.parameters.values() if p.name not in options.split()]
    )
    return command


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"pricemaker {version('pricemaker')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Find the most profitable offers of a generating company that moves day-ahead prices.

    Try: pricemaker solve three-bus --report
    """


_COMMANDS: dict[str, Callable[..., None]] = {
    "offer": offer,
    "backtest": backtest,
    "solve": solving.solve,
    "equilibrium": equilibrium,
    "clear": solving.clear,
    "render": solving.render,
    "audit": solving.audit,
    "report": solving.report,
    "describe": solving.describe,
    "templates": solving.templates,
    "check": cases.check,
    "init": cases.init,
    "import": cases.import_network,
    "scenarios": cases.scenarios,
}
for _name, _command in _COMMANDS.items():
    app.command(_name)(_with_exit_codes(with_options_of_a_script(_command)))
app.command("sweep")(_without("offers", _with_exit_codes(sweep)))
app.command("stress", help="Clear fixed --offers under a grid of variations, against the best possible in each.")(
    _without("strategic_owner strategic conduct transfer", _with_exit_codes(sweep))
)


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the cores go to the worker processes
    sys.stdout, sys.stderr = forgiving(sys.stdout, "Standard output"), forgiving(sys.stderr, "Standard error")
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    try:
        app(prog_name="pricemaker")
    finally:
        gc.freeze()  # or the interpreter scans every object once more on its way out
