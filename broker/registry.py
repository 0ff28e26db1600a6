"""A schema registry on loopback: Apicurio's, in memory, speaking Confluent's API."""

import tempfile
from pathlib import Path
from typing import Self

from broker.java import POM, SMALL_JVM, run
from broker.launcher import HOST, JavaServer, free_ports

VERSION = "2.3.1.Final"
_NAME = f"apicurio-registry-app-{VERSION}"


class Registry(JavaServer):
    """It runs within a `with` block."""

    def __init__(self, folder: Path, port: int | None = None) -> None:
        super().__init__(port or free_ports(1)[0], folder / "registry.log")
        self.url = f"http://{self.address}/apis/ccompat/v6"

    def command(self) -> list[str]:
        place = [f"-Dquarkus.http.host={HOST}", f"-Dquarkus.http.port={self.port}"]
        return ["java", *SMALL_JVM, *place, "-jar", str(_jar())]

    def __enter__(self) -> Self:
        self.start()
        try:
            self.await_port()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()


def _jar() -> Path:
    """Maven fetches it only once."""
    folder = POM.parent.parent / "build" / _NAME
    if not folder.exists():
        folder.parent.mkdir(exist_ok=True)
        unpacked = Path(tempfile.mkdtemp(dir=folder.parent))
        artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all"
        goal = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy"
        run(["mvn", "--batch-mode", goal, artifact, f"-DoutputDirectory={unpacked}"])
        run(["tar", "-xzf", archive := unpacked / f"{_NAME}-all.tar.gz", "-C", unpacked])
        archive.unlink()
        unpacked.rename(folder)
    return folder / f"{_NAME}-runner.jar"
