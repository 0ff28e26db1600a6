"""`streambandit ingest`: a company's own topics into the events topic."""

from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context, Option

from streambandit.cli.config import SOURCES
from streambandit.cli.kafka_options import (
    Anonymous,
    Cluster,
    Http,
    Partitions,
    Replicas,
    check_count,
)
from streambandit.cli.options import DateOrder, Json, TimeFormat, read_token, text_option
from streambandit.cli.printing import counted, note, printable, show, show_json
from streambandit.cli.stopping import stop_requests
from streambandit.errors import InputError, quoted

if TYPE_CHECKING:
    from streambandit.kafka.deployment import Deployment
    from streambandit.kafka.ingest.mapping import Mapper
    from streambandit.kafka.ingest.registry import Registry

_PASSWORD_VARIABLE = "STREAMBANDIT_SCHEMA_REGISTRY_PASSWORD"
_PREVIEW_RECORDS = 10


@dataclass(frozen=True)
class Schemas:
    schema_registry: Annotated[
        str | None, text_option("--schema-registry", "URL", "For Avro and Protobuf.")
    ] = None
    schema_registry_user: Annotated[
        str | None, text_option("--schema-registry-user", "NAME", "Log in to it as this user.")
    ] = None
    schema_registry_password_file: Annotated[
        Path | None,
        text_option("--schema-registry-password-file", "FILE", f"[default: ${_PASSWORD_VARIABLE}]"),
    ] = None
    schema_registry_ca: Annotated[
        Path | None, text_option("--schema-registry-ca", "FILE", "Trust this PEM certificate.")
    ] = None
    schema_registry_certificate: Annotated[
        Path | None, text_option("--schema-registry-certificate", "FILE", "Ours, for mutual TLS.")
    ] = None
    schema_registry_key: Annotated[
        Path | None, text_option("--schema-registry-key", "FILE", "Its private key.")
    ] = None

    def open(self, url: str) -> "Registry":
        try:
            from streambandit.kafka.ingest.registry import Registry
        except ImportError as error:
            cure = "Install the extra: in a checkout, pip install '.[registry]'."
            raise InputError(f"--schema-registry needs {error.name or 'more'}.", cure) from None
        files = self.schema_registry_ca, self.schema_registry_certificate, self.schema_registry_key
        named = zip(("ca", "certificate", "key"), files, strict=True)
        settings = {f"ssl.{name}.location": str(path) for name, path in named if path}
        if user := self.schema_registry_user:
            flag = "--schema-registry-password-file"
            if not (
                password := read_token(self.schema_registry_password_file, flag, _PASSWORD_VARIABLE)
            ):
                cure = f"Set {_PASSWORD_VARIABLE}, or give {flag}."
                raise InputError("--schema-registry-user needs a password.", cure)
            settings["basic.auth.user.info"] = f"{user}:{password}"
        return Registry(url, settings)


def ingest(
    *,
    invocation: Context,
    cluster: Cluster,
    schemas: Schemas,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print what the first records would become. Write nothing.")
    ] = False,
    start_at: Annotated[
        str, Option("--start-at", metavar="start|end", help="For a topic that it has never read.")
    ] = "start",
    anonymous: Anonymous = False,
    date_order: DateOrder = None,
    time_format: TimeFormat = None,
    partitions: Partitions = None,
    replicas: Replicas = None,
    http: Http = None,
    as_json: Json = False,
) -> None:
    """Turn your own topics into events, merged by time and keyed by user, exactly once.

    Each [[ingest.sources]] table of --config maps one topic. Of several processes, one leads and
    the others stand by. SIGTERM or Ctrl-C stops it after the commit under way.

    \b
    Example:
      streambandit ingest --bootstrap localhost:9092 --config shop.toml --dry-run
    """
    from streambandit.kafka import rights
    from streambandit.kafka.deployment import open_deployment
    from streambandit.kafka.ingest.mapping import Mapper
    from streambandit.kafka.ingest.service import Ingest
    from streambandit.kafka.ingest.session import Shared
    from streambandit.kafka.ingest.sources import sources_in

    if start_at not in ("start", "end"):
        raise InputError(f"--start-at is {quoted(start_at)}.", "Give start or end.")
    check_count("--partitions", partitions)
    check_count("--replicas", replicas)
    connection, names = cluster.connection(), cluster.names()
    sources = sources_in(invocation.meta.get(SOURCES), (names.topics.events, names.topics.rejected))
    with ExitStack() as stack:
        url = schemas.schema_registry
        mapper = Mapper(
            sources=sources,
            find_schema=stack.enter_context(closing(schemas.open(url))).decoder if url else None,
            anonymous=anonymous,
            date_order=date_order,
            time_format=time_format,
        )
        needs = partial(rights.to_ingest, mapper.topics)
        deployment = stack.enter_context(open_deployment(connection, names, needs))
        if dry_run:
            return _show_preview(deployment, mapper)
        shared = Shared(deployment.client, names, mapper, start_at == "end")
        should_stop = stack.enter_context(stop_requests())
        Ingest(shared, connection).run(should_stop, http, (partitions, replicas))
    events, rejected = shared.metrics.records, shared.metrics.rejected.total()
    if as_json:
        show_json({"events": events, "filtered": shared.filtered.total(), "rejected": rejected})
    return note(f"Stopped after {counted(events, 'event')}; {rejected:,} rejected.")


def _show_preview(deployment: "Deployment", mapper: "Mapper") -> None:
    import json

    from streambandit.kafka.ingest.merging import REJECTED, Rows
    from streambandit.kafka.ingest.service import preview

    for topic, read, by_record in preview(deployment, mapper, _PREVIEW_RECORDS):
        rows = Rows.join(by_record)
        for value in rows.values:
            show(json.dumps(json.loads(value)))  # In ASCII, so that no record steers the terminal.
        rejected, taken = int((rows.kinds == REJECTED).sum()), len(by_record)
        note(
            f"{printable(topic)}: of the first {counted(read, 'record')}, {read - taken:,} would "
            f"be filtered out and {rejected:,} rejected."
        )
