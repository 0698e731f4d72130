"""Starts the three programs, so that Ctrl-C never prints a traceback.

A program's libraries take up to a second to load, and an interrupt in that time would surface in
whichever of them is being imported. So this module imports nothing until it is ready for one.
"""

import os
import signal
import sys
from importlib import import_module

INTERRUPTED = 128 + signal.SIGINT


def tpmctl() -> None:
    _launch("tpm.cli.main")


def tpm_agent() -> None:
    _launch("tpm.edge.daemon.main")


def tpm_manager() -> None:
    _launch("tpm.manager.main")


def _launch(module: str) -> None:
    usual = signal.getsignal(signal.SIGINT)
    if usual is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, lambda *_: os._exit(INTERRUPTED))  # nothing to clean up yet
    main = import_module(module).main
    try:
        signal.signal(signal.SIGINT, usual)
        main()
    except BaseException as error:
        if not _follows_interrupt(error):
            raise
        sys.exit(INTERRUPTED)


def _follows_interrupt(error: BaseException | None) -> bool:
    """A library that is interrupted while a command loads it may raise an error of its own."""
    while isinstance(error, Exception):
        error = error.__cause__ or error.__context__
    return isinstance(error, KeyboardInterrupt)
