"""tpm-manager's entry point: a subcommand for each job."""

import logging
import signal
import sys

from tpm.command_line import make_app
from tpm.errors import TpmError
from tpm.manager import controller_commands, p4_commands, tree_commands

EXAMPLES = {
    "": ["tpm-manager trees site.yaml", "tpm-manager control --help"],
    "p4": ["tpm-manager p4 testbed.yaml --rate 10M --once"],
    "counters": ["tpm-manager counters testbed.yaml"],
    "control": ["tpm-manager control --scheme dfsm --topology wan.yaml --demands demands.csv"],
    "status": ["tpm-manager status"],
    "routes": ["tpm-manager routes --json"],
    "topology": ["tpm-manager topology > found.yaml"],
    "trees": ["tpm-manager trees site.yaml plan.json"],
}

app = make_app("tpm-manager", "Program the fabric's switches.", EXAMPLES)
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
