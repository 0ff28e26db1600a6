"""`streambandit serve`: one worker of a deployment on Kafka."""

from functools import partial
from pathlib import Path
from typing import Annotated

from streambandit.cli.kafka_options import (
    AcceptRetention,
    Anonymous,
    Cluster,
    Http,
    Partitions,
    Replicas,
    check_count,
)
from streambandit.cli.options import (
    ArmFeatures,
    Arms,
    Candidates,
    Categories,
    Joining,
    Json,
    Learning,
    Policy,
    Positions,
    Reading,
    Retire,
    Sets,
    Steering,
    TimeFormat,
    text_option,
)
from streambandit.cli.stopping import report_stop, stop_requests
from streambandit.cli.values import parse_seconds


def serve(
    cluster: Cluster,
    learning: Learning,
    joining: Joining,
    steering: Steering,
    policy: Policy = None,
    arms: Arms = None,
    retire: Retire = None,
    state: Annotated[
        Path | None, text_option("--state", "FILE", "Start a new deployment from this saved state.")
    ] = None,
    partitions: Partitions = None,
    replicas: Replicas = None,
    accept_retention: AcceptRetention = False,
    http: Http = None,
    commit_timeout: Annotated[
        str | None,
        text_option("--commit-timeout", "TIME", "Give up on a hung commit.  [default: 30s]"),
    ] = None,
    max_clock_skew: Annotated[
        str | None,
        text_option(
            "--max-clock-skew", "TIME", "How far ahead an event may be dated.  [default: 60s]"
        ),
    ] = None,
    anonymous: Anonymous = False,
    time_format: TimeFormat = None,
    context: Annotated[
        str | None, text_option("--context", "all|A,B", "The keys of an arrival's context to use.")
    ] = None,
    positions: Positions = None,
    candidates: Candidates = False,
    arm_features: ArmFeatures = None,
    categories: Categories = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Read arrivals and rewards from Kafka, and write decisions, exactly once.

    Workers with the same --name share the partitions and learn one model. SIGTERM or Ctrl-C
    drains a worker.

    \b
    Example:
      streambandit serve --bootstrap localhost:9092 --arms sale,new-in,brands --http 8000
    """
    from streambandit.cli.model_flags import FIXED, ModelFlags
    from streambandit.kafka.service import Service
    from streambandit.kafka.watchdog import COMMIT_SECONDS
    from streambandit.kafka.worker.task import WorkerOptions
    from streambandit.model.clock import MAX_SKEW_SECONDS
    from streambandit.stream.changes import Change

    reading = Reading(
        context=context,
        positions=positions,
        candidates=candidates,
        categories=categories,
        sets=sets,
        arm_features=arm_features,
        anonymous=anonymous,
        time_format=time_format,
    )
    reading.check_for_events()
    flags = ModelFlags(policy, learning, joining, steering, arms, retire)
    added, retired = flags.change.added, flags.change.retired
    labels = tuple(reading.options().categories)
    change = Change(added, retired, reading.features(added), labels)
    check_count("--partitions", partitions)
    check_count("--replicas", replicas)
    skew_seconds = parse_seconds("--max-clock-skew", max_clock_skew)
    options = WorkerOptions(
        arm_change=change,
        flags=flags.change,
        reading=reading.options(),
        commit_seconds=parse_seconds("--commit-timeout", commit_timeout) or COMMIT_SECONDS,
        max_skew_seconds=MAX_SKEW_SECONDS if skew_seconds is None else skew_seconds,
        accept_retention=accept_retention,
    )
    connection, names = cluster.connection(), cluster.names()
    service = Service(
        connection=connection,
        names=names,
        make_engine=flags.for_kafka(state),
        check=partial(flags.check, source=f"The state in {names.topics.state}", names=FIXED),
        state=state,
        options=options,
        partitions=partitions,
        replicas=replicas,
        http=http,
    )
    with stop_requests() as should_stop:
        worker = service.run(should_stop)
    report_stop([worker.shared.metrics], as_json)
