"""The two client libraries, behind one thin interface."""

from importlib.util import find_spec

from streambandit.errors import InputError
from streambandit.kafka.clients.interface import Client
from streambandit.kafka.connection import Connection


def connect(connection: Connection) -> Client:
    """Reach the cluster, or say within seconds why not."""
    if connection.tokens:
        connection.tokens.get()  # Inside a library, its failure would pass for the broker's.
    if connection.client == "kafka-python":
        from streambandit.kafka.clients.kafka_python import PythonClient

        return PythonClient(connection)
    if find_spec("confluent_kafka") is None:
        raise InputError("--client confluent needs: pip install confluent-kafka")
    from streambandit.kafka.clients.confluent import ConfluentClient

    return ConfluentClient(connection)
