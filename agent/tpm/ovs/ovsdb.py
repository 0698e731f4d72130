"""A live replica of some of OVSDB's columns, and transactions on them, for asyncio.

The `ovs` library does the protocol and reconnects by itself; this module only does its waiting.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from typing import Any, TypeAlias

import ovs.db.idl
import ovs.jsonrpc
import ovs.poller
import ovs.timeval

from tpm.errors import TpmError
from tpm.ovs.remotes import Unreachable as Unreachable
from tpm.ovs.remotes import diagnose, resolve

DATABASE = "Open_vSwitch"
TIMEOUT_S = 10.0

Row = Any
"""The `ovs` library's row: an attribute per column, and an optional value as a list."""
Transaction: TypeAlias = ovs.db.idl.Transaction


@contextlib.asynccontextmanager
async def open_ovsdb(remote: str, columns: Mapping[str, Sequence[str]]) -> AsyncIterator["Ovsdb"]:
    """Replicate the given columns of each table from a server such as `unix:/run/db.sock`."""
    for address in await resolve(remote):
        if schema := await _fetch_schema(address):
            break
    else:
        raise Unreachable(await diagnose(remote))
    helper = ovs.db.idl.SchemaHelper(schema_json=schema)
    for table, names in columns.items():
        helper.register_columns(table, list(names))
    idl = ovs.db.idl.Idl(address, helper)
    database = Ovsdb(idl, remote)
    running = asyncio.create_task(database._run())
    try:
        await database.until(idl.has_ever_connected, "its contents")
        yield database
    finally:
        running.cancel()
        await asyncio.wait([running])
        idl.close()


class Ovsdb:
    def __init__(self, idl: Any, remote: str) -> None:
        self._idl = idl
        self._remote = remote
        self._wake = asyncio.Event()
        self._ran = asyncio.Event()

    @property
    def version(self) -> int:
        """Grows whenever the replica changes."""
        return int(self._idl.change_seqno)

    def rows(self, table: str) -> list[Row]:
        return list(self._idl.tables[table].rows.values())

    def find(self, table: str, name: str) -> Row | None:
        return next((row for row in self.rows(table) if row.name == name), None)

    def insert(self, transaction: Transaction, table: str, **values: Any) -> Row:
        row = transaction.insert(self._idl.tables[table])
        for column, value in values.items():
            setattr(row, column, value)
        return row

    async def changed(self, since: int) -> None:
        """Wait until `version` is no longer `since`."""
        while self.version == since:
            await self._ran.wait()

    async def until(self, condition: Callable[[], object], what: str) -> None:
        try:
            async with asyncio.timeout(TIMEOUT_S):
                while not condition():
                    await self._ran.wait()
        except TimeoutError:
            raise Unreachable(f"{self._remote}: waited {TIMEOUT_S:g} s for {what}") from None

    async def transact(self, edit: Callable[[Transaction], None]) -> bool:
        """Commit what `edit` does to the rows, and tell whether that changed anything.

        `edit` is a plain function because nothing may be awaited inside an open transaction. It
        runs again if someone else got in first.
        """
        while True:
            seen = self.version
            transaction = Transaction(self._idl)
            try:
                edit(transaction)
            except BaseException:
                transaction.abort()
                raise
            status = await self._commit(transaction)
            if status in (Transaction.SUCCESS, Transaction.UNCHANGED):
                return bool(status == Transaction.SUCCESS)
            if status != Transaction.TRY_AGAIN:
                raise TpmError(f"{self._remote} refused a change: {transaction.get_error()}")
            await self.until(lambda seen=seen: self.version != seen, "a retry")  # type: ignore[misc]

    async def _commit(self, transaction: Transaction) -> str:
        # The first call sends it, and later ones report how it stands.
        self._wake.set()
        await self.until(lambda: transaction.commit() != Transaction.INCOMPLETE, "a commit")
        return str(transaction.commit())

    async def _run(self) -> None:
        while True:
            self._idl.run()
            self._ran.set()
            self._ran.clear()
            await _block(self._idl.wait, self._wake)


async def _fetch_schema(remote: str) -> Any:
    """None if no server answers."""
    session = ovs.jsonrpc.Session.open(remote)
    session.reconnect.set_max_tries(1)
    request = ovs.jsonrpc.Message.create_request("get_schema", [DATABASE])

    def wait(poller: Any) -> None:
        session.wait(poller)
        session.recv_wait(poller)

    try:
        async with asyncio.timeout(TIMEOUT_S):
            sent = False
            while session.is_alive():
                session.run()
                if session.is_connected() and not sent:
                    sent = session.send(request) == 0
                reply = session.recv()
                if reply is not None and reply.id == request.id:
                    if reply.error:
                        raise Unreachable(f"{remote} does not serve the database {DATABASE}")
                    return reply.result
                if session.is_alive():
                    await _block(wait, asyncio.Event())
    except TimeoutError:
        pass
    finally:
        session.close()
    return None


async def _block(register: Callable[[Any], None], wake: asyncio.Event) -> None:
    """What `ovs.poller.Poller.block` does, on the event loop; `wake` ends it too."""
    with contextlib.ExitStack() as undo:
        register(_Poller(wake, undo))
        await wake.wait()
        wake.clear()


class _Poller:
    """Takes the place of the library's poller while its objects say what they wait for."""

    def __init__(self, wake: asyncio.Event, undo: contextlib.ExitStack) -> None:
        self._loop = asyncio.get_running_loop()
        self._wake = wake
        self._undo = undo

    def fd_wait(self, source: Any, events: int) -> None:
        fd = source if isinstance(source, int) else source.fileno()
        if events & ovs.poller.POLLIN:
            self._loop.add_reader(fd, self._wake.set)
            self._undo.callback(self._loop.remove_reader, fd)
        if events & ovs.poller.POLLOUT:
            self._loop.add_writer(fd, self._wake.set)
            self._undo.callback(self._loop.remove_writer, fd)

    def timer_wait(self, delay_ms: float) -> None:
        self._undo.callback(self._loop.call_later(max(0, delay_ms) / 1000, self._wake.set).cancel)

    def timer_wait_until(self, deadline_ms: float) -> None:
        self.timer_wait(deadline_ms - ovs.timeval.msec())

    def immediate_wake(self) -> None:
        self.timer_wait(0)
