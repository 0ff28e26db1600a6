"""`streambandit recover`: the way back for a deployment that has lost its state or its events."""

from pathlib import Path
from typing import Annotated

from typer import Option

from streambandit.cli.kafka_options import AcceptRetention, Cluster, Replicas, check_count
from streambandit.cli.options import Arms, Joining, Json, Learning, Policy, Steering, text_option
from streambandit.cli.printing import counted, note, show, show_json
from streambandit.errors import InputError, quoted


def recover(
    *,
    state: Annotated[
        Path | None, text_option("--state", "FILE", "Go on from this exported model.")
    ] = None,
    from_outcomes: Annotated[
        bool, Option("--from-outcomes", help="Rebuild the model from the outcomes topic.")
    ] = False,
    resume_at: Annotated[
        str | None,
        text_option(
            "--resume-at", "start|end", "Of the events.  [default: where the workers stopped]"
        ),
    ] = None,
    force: Annotated[
        bool, Option("--force", help="Replace the model even though its state is whole.")
    ] = False,
    cluster: Cluster,
    replicas: Replicas = None,
    accept_retention: AcceptRetention = False,
    policy: Policy = None,
    arms: Arms = None,
    learning: Learning,
    joining: Joining,
    steering: Steering,
    as_json: Json = False,
) -> None:
    """Let a deployment go on after its state was lost, or its events topic made anew.

    Stop the workers first. With neither --state nor --from-outcomes, the model is kept. To rebuild
    it, give the settings that `serve` was given.

    \b
    Example:
      streambandit recover --bootstrap localhost:9092 --from-outcomes --half-life 7d
    """
    from streambandit.cli.model_flags import ModelFlags
    from streambandit.kafka import rights
    from streambandit.kafka.deployment import open_deployment
    from streambandit.kafka.recovery import Recovery

    if state and from_outcomes:
        raise InputError("--state and --from-outcomes would count outcomes twice.", "Give one.")
    if resume_at not in (None, "start", "end"):
        raise InputError(f"--resume-at is {quoted(resume_at)}.", "Give start or end.")
    check_count("--replicas", replicas)
    connection, names = cluster.connection(), cluster.names()
    flags = ModelFlags(policy, learning, joining, steering, arms)
    make_engine = flags.for_kafka(state)
    model = make_engine() if state or from_outcomes else None
    with open_deployment(connection, names, rights.to_serve) as deployment:
        recovery = Recovery(deployment, replicas, accept_retention)
        if recovery.loss and not model:
            raise recovery.loss
        if model and not (recovery.loss or force):
            raise InputError(
                f"The state in {names.topics.state} is whole.",
                "To keep it, leave out --state and --from-outcomes. To replace it for good, give "
                "--force.",
            )
        for log in [] if model else recovery.kept:
            flags.check(log.engine.configuration, f"The state in {names.topics.state}")
            log.engine.change(flags.change)
        offsets = recovery.next_offsets(resume_at)
        if model and from_outcomes:
            recovery.learn_outcomes(model)
        engines = recovery.write(model, offsets)
    users = sum(engine.bandit.user_count for engine in engines)
    rewards = sum(engine.counts.rewards for engine in engines)
    if model:
        note(
            "Warning: Decisions that were waiting for a reward get no outcome, and their rewards "
            f"will go to {names.topics.rejected}."
        )
    if as_json:
        show_json({"users": users, "rewards": rewards, "offsets": offsets})
    else:
        show(
            f"The model has {counted(users, 'user')} and {counted(rewards, 'reward')}. Start the "
            f"workers: they read {names.topics.events} from offset {', '.join(map(str, offsets))}."
        )
