"""tpmctl's entry point, and the one place where an error becomes an exit status."""

import os
import signal
import sys

from tpm.cli import (
    agent,
    bench,
    decode,
    doctor,
    install,
    lab,
    overlay,
    probe,
    reproduce,
    sim,
    top,
    topo,
    trees,
    wan,
)
from tpm.cli.examples import EXAMPLES, LAB_SCHEMES, SIMULATED_SCHEMES
from tpm.cli.output import print_notes_as_they_come
from tpm.command_line import make_app
from tpm.errors import TpmError

app = make_app("tpmctl", "Inspect, plan, build and measure congestion-aware multipath.", EXAMPLES)
app.add_typer(topo.app, name="topo")
app.add_typer(lab.app, name="lab")
app.add_typer(reproduce.app, name="reproduce")
app.command(epilog=LAB_SCHEMES)(bench.bench)
app.command(epilog=SIMULATED_SCHEMES)(sim.sim)
app.command()(agent.status)
app.command()(agent.flows)
app.command()(agent.paths)
app.command()(overlay.fabric)
app.command()(top.top)
app.command()(doctor.doctor)
app.command()(install.install)
app.command()(probe.probe)
app.command()(decode.decode)
app.command()(trees.trees)
app.command()(wan.wan)


def main() -> None:
    # A command that is told to end cleans up just as it does after Ctrl-C.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    print_notes_as_they_come()
    try:
        app(prog_name="tpmctl")
    except TpmError as error:
        print(f"tpmctl: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except OSError as error:
        where = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        sys.exit(f"tpmctl: {where}{error.strerror or error}")
