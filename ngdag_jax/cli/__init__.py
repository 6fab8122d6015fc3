"""The `ngdag` command: flags in, calls to the public API out.

Commands import what they need when they run, so that `--help` and `check` never load JAX.
"""

import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from ngdag_jax.cli import terminal
from ngdag_jax.cli.check import check
from ngdag_jax.cli.comparing import compare, score
from ngdag_jax.cli.demo import demo
from ngdag_jax.cli.effects import effects
from ngdag_jax.cli.predict import predict
from ngdag_jax.cli.sampling import fit, resume
from ngdag_jax.cli.simulate import simulate
from ngdag_jax.cli.study import study
from ngdag_jax.core.errors import HostLostError, InputError

__all__ = ["main"]

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 with results, 2 for bad input, 130 after Ctrl-C or SIGTERM.",
)
for command in (demo, fit, check, resume, effects, predict, score, compare, simulate, study):
    app.command()(terminal.interruption_explained()(command))


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        terminal.say(f"ngdag-jax {version('ngdag-jax')}")
        raise typer.Exit


@app.callback()
def _introduce(
    version: Annotated[
        bool,
        typer.Option(
            "--version",
            metavar=" ",
            callback=_print_version,
            is_eager=True,
            help="Show the version.",
        ),
    ] = False,
) -> None:
    """The Bayesian posterior over DAGs, from a table of continuous measurements.

    New here? Run `ngdag demo`, then `ngdag check` and `ngdag fit` on your own table.
    """


def _exit_without_the_others() -> None:
    import jax

    if jax.distributed.is_initialized():
        # A normal exit would wait for the lost process at JAX's closing barrier.
        sys.stderr.flush()
        os._exit(terminal.FAILED)
    sys.exit(terminal.FAILED)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    # JAX would take three quarters of every GPU that it uses, and the chains need far less.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    try:
        with terminal.readable_output():
            app(args=arguments, prog_name="ngdag")
    except InputError as error:
        terminal.error(str(error))
        sys.exit(terminal.BAD_INPUT)
    except HostLostError as error:
        terminal.error(str(error))
        _exit_without_the_others()
    except MemoryError:
        terminal.error("The computer ran out of memory. Use fewer variables, chains or draws.")
        sys.exit(terminal.FAILED)
    except OSError as error:
        terminal.error(f"{error}. Check the path, its permissions and the free space.")
        sys.exit(terminal.BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(terminal.INTERRUPTED)
