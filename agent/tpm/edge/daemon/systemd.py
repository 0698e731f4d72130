"""Telling a service manager how the agent stands, as `sd_notify(3)` describes."""

import asyncio
import contextlib
import logging
import os
import socket


def notify(*states: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager, contextlib.suppress(OSError):
        manager.setblocking(False)
        abstract = address.startswith("@")
        manager.sendto("\n".join(states).encode(), "\0" + address[1:] if abstract else address)


async def feed_watchdog() -> None:
    """Show that the event loop turns, for as long as it does."""
    period_s = int(os.environ.get("WATCHDOG_USEC", "0")) / 1e6
    while period_s:
        notify("WATCHDOG=1")
        await asyncio.sleep(period_s / 4)


class JournalFormatter(logging.Formatter):
    """The journal keeps the time itself, and takes a line's priority from its prefix."""

    def format(self, record: logging.LogRecord) -> str:
        priority = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}.get(record.levelno, 3)
        return "\n".join(f"<{priority}>{line}" for line in super().format(record).splitlines())


def log_handler() -> logging.Handler:
    handler = logging.StreamHandler()
    plain = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    handler.setFormatter(JournalFormatter() if "JOURNAL_STREAM" in os.environ else plain)
    return handler
