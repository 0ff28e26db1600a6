"""Commands that run Kafka's Java classes, with jars that Maven fetches."""

import hashlib
import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

POM = Path(__file__).with_name("pom.xml")
TOPIC_POLICY = Path(__file__).with_name("HostedTopicPolicy.java")
# 4.3.0 and 4.4.0 can leave a transaction hanging when a broker restarts: KAFKA-20734.
KAFKA_VERSION = os.environ.get("STREAMBANDIT_TEST_KAFKA_VERSION", "4.2.1")
SMALL_JVM = ("-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1")
INSTALL_HINT = (
    "The local broker needs Java 17 or later, Maven and OpenSSL. "
    "On Debian or Ubuntu: apt-get install default-jre-headless maven openssl"
)


def is_installed() -> bool:
    return all(shutil.which(tool) for tool in ("java", "mvn", "openssl"))


@cache
def classpath() -> str:
    """The jars that pom.xml names, and our topic policy. They are built only once."""
    digest = hashlib.sha256(POM.read_bytes() + TOPIC_POLICY.read_bytes()).hexdigest()[:12]
    folder = POM.parent.parent / "build" / f"kafka-{KAFKA_VERSION}-{digest}"
    jars, policy = folder / "jars.txt", folder / f"{TOPIC_POLICY.stem}.class"
    if not (policy.exists() and _all_exist(jars.read_text())):
        goal = ["dependency:build-classpath", f"-Dmdep.outputFile={jars}"]
        run(["mvn", "--batch-mode", "--file", POM, f"-Dkafka.version={KAFKA_VERSION}", *goal])
        javac = ["java", "--module", "jdk.compiler/com.sun.tools.javac.Main", "-proc:none"]
        run([*javac, "-cp", jars.read_text().strip(), "-d", folder, TOPIC_POLICY])
    return os.pathsep.join([jars.read_text().strip(), str(folder)])


def java(main_class: str, *arguments: str | Path) -> list[str]:
    """The command that runs a class in a small JVM that starts quickly."""
    return [
        *("java", *SMALL_JVM),
        *("-XX:+UnlockDiagnosticVMOptions", "-XX:-BytecodeVerificationRemote"),
        "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
        *("-cp", classpath(), main_class, *map(str, arguments)),
    ]


def run(command: list[str] | list[str | Path]) -> None:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout}{done.stderr}")


def _all_exist(jars: str) -> bool:
    return all(Path(jar).is_file() for jar in jars.strip().split(os.pathsep))
