"""Run a throwaway broker until Ctrl-C; with --live, a worker and simulated users as well."""

import argparse
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from tempfile import TemporaryDirectory

from broker import java
from broker.launcher import HOST, Cluster
from broker.registry import Registry
from streambandit.simulation.loading import load_scenario
from streambandit.simulation.world import draw_world

PORT = 9092
SCENARIO = "wide"


def is_ready(http_port: int) -> bool:
    with suppress(OSError, HTTPException), closing(HTTPConnection(HOST, http_port, 1)) as route:
        route.request("GET", "/readyz")
        return route.getresponse().status == HTTPStatus.OK
    return False


@contextmanager
def _running(*arguments: str) -> Iterator[subprocess.Popen[bytes]]:
    command = [sys.executable, "-m", "streambandit", *arguments]
    with subprocess.Popen(command, start_new_session=True) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def live_worker(address: str, http_port: int) -> Iterator[subprocess.Popen[bytes]]:
    """A worker that is ready, for the scenario's users and for arrivals that name no arms."""
    arms = ",".join(draw_world(load_scenario(SCENARIO), 0).arms)
    flags = ["--arms", arms, "--partitions", "1", "--http", f"{HOST}:{http_port}"]
    with _running("serve", "--bootstrap", address, *flags) as worker:
        while not is_ready(http_port):
            if worker.poll() is not None:
                raise RuntimeError("The worker did not start.")
            time.sleep(0.2)
        yield worker


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m broker", description=__doc__)
    parser.add_argument("--port", type=int, default=PORT, help="0 takes a free one")
    parser.add_argument("--brokers", type=int, choices=(1, 3), default=1)
    parser.add_argument("--registry", type=int, metavar="PORT", help="run a schema registry too")
    parser.add_argument("--live", action="store_true")
    parser.add_argument("--http-port", type=int, default=8000, help="of the live worker")
    options = parser.parse_args()
    if not java.is_installed():
        sys.exit(java.INSTALL_HINT)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="streambandit-broker-")))
        cluster = stack.enter_context(Cluster(folder, options.brokers, options.port))
        if options.registry is not None:
            registry = stack.enter_context(Registry(folder, options.registry))
            print(f"The schema registry is at {registry.url}")
        print(f"Kafka listens on {cluster.address}. Ctrl-C stops it and deletes its data.")
        sys.stdout.flush()
        if not options.live:
            return max(broker.process.wait() for broker in cluster.brokers)
        worker = stack.enter_context(live_worker(cluster.address, options.http_port))
        stack.enter_context(
            _running("produce", SCENARIO, "--rate", "3000", "--bootstrap", cluster.address)
        )
        return worker.wait()
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except RuntimeError as error:
        sys.exit(str(error))
