"""Kamailio, running one of the configurations in examples/kamailio as it stands."""

from contextlib import contextmanager
from pathlib import Path

from tests.support.background import background
from tests.support.needs import program

EXAMPLES = Path(__file__).parents[2] / "examples" / "kamailio"


@contextmanager
def kamailio(folder, example, port, **defines):
    """Listen on a loopback port, for UDP and TCP. An error in its log fails the test."""
    command = [program("kamailio", "kamailio"), "-DD", "-E", "-f", EXAMPLES / example]
    command += ["-m", 32, "-Y", folder, "-w", folder, "-A", f"LISTEN=127.0.0.1:{port}"]
    for name, value in defines.items():
        command += ["-A", f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}"]
    log_file = folder / "kamailio.log"
    try:
        with background(command, log_file, listens=("tcp", port)):
            yield
            log = log_file.read_text(errors="replace")
    finally:
        print(log_file.read_text(errors="replace"))  # pytest shows it if the test fails.
    assert "ERROR" not in log
