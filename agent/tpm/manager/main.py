"""tpm-manager's entry point: a subcommand for each job."""

import logging
import signal
import sys

import typer

from tpm.errors import TpmError
from tpm.manager import controller_commands, p4_commands, tree_commands

app = typer.Typer(
    help="Program the fabric's switches.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("p4")(p4_commands.program)
app.command("counters")(p4_commands.counters)
app.command()(controller_commands.control)
app.command()(controller_commands.status)
app.command()(controller_commands.routes)
app.command()(controller_commands.topology)
app.command("trees")(tree_commands.install)


def main() -> None:
    logging.basicConfig(level=logging.INFO, format="%(levelname)s %(message)s")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="tpm-manager")
    except (TpmError, OSError) as error:
        print(f"tpm-manager: {error}", file=sys.stderr)
        sys.exit(getattr(error, "exit_status", 1))
