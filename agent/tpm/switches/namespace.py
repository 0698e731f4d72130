"""Doing something inside a network namespace without leaving our own."""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

_NAMESPACES = Path("/run/netns")
_CLONE_NEWNET = 0x40000000


def call_in(namespace: str | None, function: Callable[[], T]) -> T:
    """Call `function` in a namespace of `ip netns`. A socket that it opens stays in there.

    A namespace belongs to a thread, so the call gets a thread of its own.
    """
    if namespace is None:
        return function()

    def enter_and_call() -> T:
        with (_NAMESPACES / namespace).open("rb") as file:
            if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), file.name)
        return function()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(enter_and_call).result()
