"""The conventions that all three programs follow."""

import os
import re
import shlex
import signal
import subprocess
import sys
from importlib.metadata import version

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from tpm.cli.main import app as tpmctl_app
from tpm.manager.main import app as manager_app
from tpm.schemes.controller.routing.registry import ROUTERS
from tpm.schemes.registry import SCHEMES
from tpm.sim.experiment import CENTRAL

PACKAGES = {"tpmctl": "tpm.cli", "tpm-agent": "tpm.edge", "tpm-manager": "tpm.manager"}
APPS = {"tpmctl": tpmctl_app, "tpm-manager": manager_app}


def run(program, *arguments, **options):
    command = [sys.executable, "-m", PACKAGES[program], *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout


def commands(command, *words):
    if not hasattr(command, "commands"):
        yield pytest.param(words, command, id=" ".join(words))
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from commands(subcommand, *words, name)


def help_of(program, *words):
    return CliRunner().invoke(APPS[program], [*words, "-h"], catch_exceptions=False).stdout


@pytest.mark.parametrize("program", PACKAGES)
def test_a_program_tells_its_version_and_helps_with_an_example(program):
    assert run(program, "--version") == f"{program} {version('tpm-agent')}\n"
    assert re.search(rf"Examples?:\s+{program} ", run(program, "-h"))


@pytest.mark.parametrize(
    ("words", "command"),
    [each for name, app in APPS.items() for each in commands(get_command(app), name)],
)
def test_every_commands_help_has_an_example_that_it_accepts(words, command):
    examples = help_of(*words).partition("  Example")[2]
    lines = re.findall(rf"{' '.join(words)}\b([^>\n]*)", examples)
    assert lines, "add one to this program's EXAMPLES"
    for line in lines:
        command.make_context(words[-1], shlex.split(line))


@pytest.mark.parametrize(
    ("words", "schemes"),
    [
        (["sim"], [*SCHEMES, *CENTRAL]),
        (["bench"], [*SCHEMES, *ROUTERS, "linux-ecmp", "mptcp"]),
        (["lab", "up"], [*SCHEMES, *ROUTERS]),
    ],
)
def test_a_command_that_takes_a_scheme_lists_them(words, schemes):
    listed = help_of("tpmctl", *words).partition("Schemes that")[2]
    assert set(schemes) <= set(re.findall(r"[\w-]+", listed))


@pytest.mark.parametrize(
    ("program", "typed", "completed"),
    [
        ("tpmctl", "lab li", "link"),
        ("tpmctl", "wan --prop", "--propagation"),
        ("tpm-manager", "rou", "routes"),
    ],
)
def test_the_shell_completes_commands_and_options(program, typed, completed):
    variables = {
        f"_{program.upper().replace('-', '_')}_COMPLETE": "complete_bash",
        "COMP_WORDS": f"{program} {typed}",
        "COMP_CWORD": str(len(typed.split())),
    }
    assert run(program, env=os.environ | variables).split() == [completed]


@pytest.mark.parametrize(
    ("program", "arguments", "library"),
    [
        ("tpmctl", [], "typer"),
        ("tpmctl", ["wan", "fattree:4"], "numpy"),
        ("tpm-manager", [], "typer"),
        ("tpm-agent", ["--check"], "asyncio"),
    ],
)
def test_ctrl_c_while_a_library_loads_ends_the_program_quietly(program, arguments, library):
    script = f"""
import runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
interrupt = lambda event, about: (event, *about[:1]) == ("import", {library!r})
sys.addaudithook(lambda *event: interrupt(*event) and signal.raise_signal(signal.SIGINT))
runpy.run_module({PACKAGES[program]!r}, run_name="__main__")
"""
    command = [sys.executable, "-c", script, *arguments]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (result.returncode, result.stderr.strip()) == (128 + signal.SIGINT, "")
