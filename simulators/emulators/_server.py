"""Serving an emulator over a pseudo-terminal or loopback TCP."""

import os
import select
import socket
import sys
import threading
from contextlib import suppress
from typing import Literal, Self

from lab_driver.errors import InputError
from lab_driver.simulators.emulators._emulator import Emulator

Transport = Literal["pty", "tcp"]

_BUSY_TICK_S, _IDLE_TICK_S = 0.002, 0.05
_SEND_S = 5.0


def default_transport() -> Transport:
    """Return "pty" where there are pseudo-terminals, and else "tcp"."""
    return "pty" if hasattr(os, "openpty") else "tcp"


class Server:
    """Serves an emulator on a thread until it is closed. Over TCP, the newest client is served.

    ``tcp_port`` lets an emulator come back at its old address; by default a free one is taken.

    Attributes
    ----------
    resource : str
        For VISA, or a bench file.
    port : str or None
        The device of a pseudo-terminal.
    """

    def __init__(
        self, emulator: Emulator, transport: Transport | None = None, tcp_port: int = 0
    ) -> None:
        self.emulator, self.port = emulator, None
        self._client: socket.socket | None = None
        self._stopping = threading.Event()
        self._master = self._slave = -1
        transport = transport or default_transport()
        if transport == "tcp":
            self._listener = socket.create_server(("127.0.0.1", tcp_port))
            self.resource = f"TCPIP::127.0.0.1::{self._listener.getsockname()[1]}::SOCKET"
            emulator.send, step = self._send_tcp, self._step_tcp
        elif sys.platform != "win32" and transport == "pty":
            import tty

            self._master, self._slave = os.openpty()
            tty.setraw(self._slave)
            os.set_blocking(self._master, False)
            self.port = os.ttyname(self._slave)
            self.resource = f"ASRL{self.port}::INSTR"
            emulator.send, step = self._send_pty, self._step_pty
        else:
            raise InputError(f"this system has no transport {transport!r}; use tcp")

        def serve() -> None:
            while not self._stopping.is_set():
                step(_BUSY_TICK_S if emulator.tick() else _IDLE_TICK_S)

        self._thread = threading.Thread(target=serve, name="emulator", daemon=True)
        self._thread.start()

    def _step_pty(self, wait_s: float) -> None:
        if select.select([self._master], [], [], wait_s)[0]:
            with suppress(BlockingIOError):
                self.emulator.feed(os.read(self._master, 65536))

    def _send_pty(self, data: bytes) -> None:
        rest = memoryview(data)
        # As on a real line, what nobody reads is lost.
        while rest and select.select([], [self._master], [], _SEND_S)[1]:
            with suppress(BlockingIOError):
                rest = rest[os.write(self._master, rest[:65536]) :]

    def _step_tcp(self, wait_s: float) -> None:
        watched = [each for each in (self._client, self._listener) if each]
        ready = select.select(watched, [], [], wait_s)[0]
        if self._client in ready and self._client:
            data = b""
            with suppress(OSError):
                data = self._client.recv(65536)
            self.emulator.feed(data) if data else self._hang_up()
        elif self._listener in ready:
            self._hang_up()
            self._client = self._listener.accept()[0]
            self._client.settimeout(_SEND_S)
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.emulator.connected(True)
        if self.emulator.hangs_up or not self.emulator.plugged:
            self._hang_up()

    def _send_tcp(self, data: bytes) -> None:
        with suppress(OSError):
            if self._client:
                self._client.sendall(data)

    def _hang_up(self) -> None:
        client, self._client, self.emulator.hangs_up = self._client, None, False
        if client:
            client.close()

    def close(self) -> None:
        """Stop serving. Safe to repeat."""
        if self._stopping.is_set():
            return
        self._stopping.set()
        self._thread.join(2 * _SEND_S + self.emulator.late_s)
        if self.port:
            os.close(self._master)
            os.close(self._slave)
        else:
            self._hang_up()
            self._listener.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
