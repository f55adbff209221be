"""A real Redis on loopback. The fixture `redis_server` gives each test its own."""

import signal
from contextlib import ExitStack

import pytest

from tests.support.background import background
from tests.support.needs import free_port, program


class Redis:
    """It keeps its port when it is stopped and started again, but not its data."""

    def __init__(self, folder):
        self.port, self._log, self._running = free_port(), folder / "redis.log", ExitStack()
        self.url = f"redis://127.0.0.1:{self.port}/0"

    def start(self):
        command = [program("redis-server", "redis-server"), "--bind", "127.0.0.1"]
        command += ["--port", self.port, "--save", ""]
        started = background(command, self._log, listens=("tcp", self.port))
        self._process = self._running.enter_context(started)

    def stop(self):
        self._running.close()

    def pause(self):
        """Freeze it: connections stay open, new ones are accepted, and nothing is answered."""
        self._process.send_signal(signal.SIGSTOP)

    def resume(self):
        self._process.send_signal(signal.SIGCONT)


@pytest.fixture
def redis_server(tmp_path):
    server = Redis(tmp_path)
    server.start()
    yield server
    server.stop()
