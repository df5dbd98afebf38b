"""The command group. It imports a command only when that one runs, and turns errors into one line."""

import atexit
import gc
import importlib
import io
import logging
import os
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import click

# Each command is the object `command` in the module of its name, under `commands`.
_COMMANDS = {
    "demo": "Simulate an array, calibrate it and find bearings.",
    "process": "Find the bearings in one recording.",
    "locate": "Find positions, from spread sensors or from tables of bearings.",
    "batch": "Process many recordings.",
    "live": "Show bearings from a device as they arrive.",
    "replay": "Show a recording on the live display.",
    "record": "Record a device into an HDF5 file.",
    "calibrate": "Estimate the sensors' true positions, gains, phases and delays.",
    "beam": "Write the sound from one bearing or track.",
    "compare": "Simulate methods on your array, beside the Cramér-Rao bound.",
    "devices": "List audio and USB devices and the profiles that match.",
    "check": "Test a device's channels and their order.",
    "profiles": "List the shipped profiles, or show one.",
    "new-profile": "Write a profile for your own array.",
    "methods": "List the estimation methods and their options.",
    "info": "Describe a recording.",
    "convert": "Convert a recording to another format.",
}


class _BadUsage(click.ClickException):
    exit_code = 2


class _Group(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        from ..core.errors import unknown_name

        if cmd_name not in _COMMANDS:
            raise click.UsageError(str(unknown_name("command", cmd_name, _COMMANDS)), ctx)
        return importlib.import_module(f".commands.{cmd_name.replace('-', '_')}", __package__).command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def main(self, *arguments: Any, **options: Any) -> Any:
        # A Windows pipe is in a code page that lacks most symbols and most languages' letters.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        return super().main(*arguments, **options)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        from ..core.input_guard import guarding_inputs

        # Before the command's flags are parsed, since some of them read their files then.
        ctx.with_resource(guarding_inputs(re.sub(r"^(--[\w-]+=|-[a-z])", "", word) for word in args[1:]))
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        from ..core.errors import DeviceError, InputError, is_interrupt
        from .meters import interrupting_signals

        try:
            with interrupting_signals():
                return super().invoke(ctx)
        except (click.exceptions.NoArgsIsHelpError, BrokenPipeError):
            raise
        except click.UsageError as error:
            path = (error.ctx or ctx).command_path
            raise _BadUsage(_one_line(f"{error.format_message()} (see '{path} --help')")) from None
        except (InputError, DeviceError) as error:
            raise click.ClickException(_one_line(str(error))) from None
        except OSError as error:
            cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
            raise click.ClickException(
                _one_line(f"{cause}: check the path, its rights and the disk")
            ) from None
        except MemoryError:
            raise click.ClickException("out of memory: use a shorter --window or a narrower --band") from None
        except SystemError as error:
            if is_interrupt(error):
                raise KeyboardInterrupt from None
            raise


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        with suppress(OSError):  # a log whose disk is full must not end the work
            # In one write, or another thread's row could land inside the line.
            print(f"{prefix}{record.getMessage()}\n", end="", file=sys.stderr, flush=True)


class _ModuleFreezer:
    """Keeps the garbage collector from searching what imports have made: a tenth of a short run."""

    modules = 0

    def __call__(self, phase: str, info: object) -> None:
        if self.modules != len(sys.modules):
            self.modules = len(sys.modules)
            gc.freeze()


def _one_line(text: str) -> str:
    return re.sub(r"\s*[\n\r\v\f\x85\u2028\u2029]\s*", " ", text).strip()


@click.group("gridless", cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="gridless")
def app() -> None:
    """Find where sounds and radio signals come from. Start with 'gridless demo'."""
    logger = logging.getLogger("gridless")
    if not any(isinstance(handler, _Notices) for handler in logger.handlers):
        logger.addHandler(_Notices())
    logger.setLevel(logging.INFO)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line and exit."""
    # The matrices are small: BLAS threads cost more than they give, and fight other jobs.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    bytes(2**24)  # once glibc has freed so much, it reuses large arrays' memory and does not map it anew
    if not any(isinstance(callback, _ModuleFreezer) for callback in gc.callbacks):
        gc.callbacks.append(_ModuleFreezer())
    atexit.register(gc.freeze)  # Python's last collections would take a quarter of a short run
    app(arguments, prog_name="gridless")
