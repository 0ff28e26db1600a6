"""`streambandit produce`: traffic for a deployment, from a log or from simulated users."""

import math
import os
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streambandit.cli.kafka_options import Cluster
from streambandit.cli.options import Json, Matching, OtherTables, Reading, Url, text_option
from streambandit.cli.printing import counted, note, progress, show, show_json
from streambandit.errors import InputError

if TYPE_CHECKING:
    from streambandit.logs.reading import Beside
    from streambandit.simulation.world import World

REPORTS = 20
BAR_WIDTH = 40


def produce(
    sources: Annotated[
        list[str] | None,
        Argument(
            metavar="LOG-OR-SCENARIO",
            help="A log's files or folder, a scenario's name, or its .toml file.",
        ),
    ] = None,
    *,
    unread_of: Annotated[
        str | None,
        text_option("--unread-of", "NAME", "Or send the events that this deployment has not read."),
    ] = None,
    url: Url = None,
    cluster: Cluster,
    reading: Reading,
    tables: OtherTables,
    matching: Matching,
    rate: Annotated[
        float | None,
        text_option("--rate", "N", "A log's events, or visits, a second.  [default: flat out]"),
    ] = None,
    seed: Annotated[int, Option("--seed", metavar="N", help="The scenario's random seed.")] = 0,
    as_json: Json = False,
) -> None:
    """Send a log to a deployment, or play a scenario as live users who answer its decisions.

    \b
    Examples:
      streambandit produce wide --bootstrap localhost:9092 --rate 2000
      streambandit produce shop --url http://127.0.0.1:8080
    """
    from streambandit.simulation.catalogue import SCENARIOS

    if rate is not None and not 0 < rate < math.inf:
        raise InputError(f"--rate is {rate}.", "Give a number above 0, or leave it out.")
    if seed < 0:
        raise InputError(f"--seed is {seed}.", "Give a whole number from 0 up.")
    if reading.arm_features:
        raise InputError("--arm-features describes arms to the workers.", "Give it to serve.")
    if unread_of and not sources:
        _warn_unused("--unread-of", **vars(reading), **vars(tables), rate=rate, seed=seed)
        return _send_unread(unread_of, cluster, as_json)
    if unread_of or not sources:
        raise InputError("Give one thing to send: a log, a scenario, or --unread-of NAME.")
    source, path = sources[0], Path(sources[0])
    is_log = source == "-" or path.suffix or path.is_file() or "*" in source
    is_log = is_log or (path.is_dir() and source not in SCENARIOS)
    if sources[1:] or (is_log and path.suffix.lower() != ".toml"):
        _warn_unused("a log", seed=seed, url=url)
        return _send_log(sources, cluster, reading, tables.beside(matching.rules()), rate, as_json)
    _warn_unused("a scenario", **vars(reading) | {"positions": None}, **vars(tables))

    from msgspec.structs import replace

    from streambandit.simulation.loading import load_scenario
    from streambandit.simulation.scenario import usual_position_bias
    from streambandit.simulation.world import draw_world

    scenario = load_scenario(source)
    if positions := reading.options().positions:
        scenario = replace(scenario, positions=usual_position_bias(positions))
    return _play(draw_world(scenario, seed), url, cluster, rate, as_json)


def _warn_unused(source: str, **values: object) -> None:
    """They are not refused, since a --config file may hold them for other commands."""
    for name in (name for name, value in values.items() if value):
        note(f"Warning: --{name.removeprefix('log_').replace('_', '-')} is not used with {source}.")


def _send_unread(name: str, cluster: Cluster, as_json: bool) -> None:
    from streambandit.kafka import rights
    from streambandit.kafka.deployment import open_deployment
    from streambandit.kafka.unread import send_unread

    with open_deployment(cluster.connection(), cluster.names(), rights.to_produce) as deployment:
        sent = send_unread(name, deployment)
    if as_json:
        show_json({"events": sent, "rejected": 0})
    else:
        show(f"Sent {counted(sent, 'event')} to {deployment.topics.events}.")


def _send_log(
    sources: list[str],
    cluster: Cluster,
    reading: Reading,
    beside: "Beside",
    rate: float | None,
    as_json: bool,
) -> None:
    from streambandit.kafka import rights
    from streambandit.kafka.deployment import open_deployment
    from streambandit.kafka.sending import Pace, Sender, fresh_id_prefix
    from streambandit.kafka.topics import await_topic
    from streambandit.logs.reading import open_log
    from streambandit.stream.columns import events_of

    topic, is_sample = cluster.names().topics.events, False
    options = reading.options(beside.rules.reward_range if beside.rewards else None)
    with (
        open_log(sources, options, reading.rejects, beside) as log,
        open_deployment(cluster.connection(), cluster.names(), rights.to_produce) as deployment,
    ):
        if not log.is_table:
            reading.check_for_events()
        await_topic(deployment.client, topic)
        with closing(deployment.client.writer()) as writer, progress(log.name, log.size) as done:
            sender, pace = Sender(writer, topic), Pace(rate)
            try:
                for chunk in log.chunks():
                    is_sample |= chunk.sample_weights is not None
                    sender.send_at(pace, events_of(chunk.batch, fresh_id_prefix()))
                    done(log.position)
            except InputError as error:
                raise InputError(f"{error} {counted(sender.sent, 'event')} went first.") from None
    if is_sample:
        note(
            "Warning: The logger dropped events (pdrop). Events carry no weights, so the "
            "deployment's mean rewards and outcomes do not allow for that."
        )
    if reading.anonymous or reading.options().has_no_users:
        note("Workers take anonymous arrivals only if they run with serve --anonymous.")
    if reading.context or beside.user_features:
        note("Workers read contexts only if they run with serve --context.")
    if reading.candidates:
        note("Workers read candidates only if they run with serve --candidates.")
    if reading.positions:
        note("Workers read counts and positions only if they run with serve --positions.")
    if as_json:
        joined = log.joined.figures() if log.joined else {}
        show_json({"events": sender.sent, "rejected": log.rejected} | joined)
    else:
        if log.joined:
            show(log.joined.sentence())
        set_aside = f" Set aside {counted(log.rejected, 'row')}." if log.rejected else ""
        show(f"Sent {counted(sender.sent, 'event')} to {topic}.{set_aside}")


def _play(
    world: "World", url: str | None, cluster: Cluster, rate: float | None, as_json: bool
) -> None:
    from streambandit.cli.api_client import ApiClient
    from streambandit.kafka import rights
    from streambandit.kafka.deployment import open_deployment
    from streambandit.simulation.live_users import LiveUsers
    from streambandit.web.access import TOKEN_VARIABLE

    users = LiveUsers(world)
    best = float((world.regrets(users.shown) + world.expected_rewards(users.shown)).mean())
    reported, reported_total = 0, 0.0
    with ExitStack() as stack:
        if url:
            api = stack.enter_context(closing(ApiClient(url, os.getenv(TOKEN_VARIABLE))))
            steps = users.call(api.post, rate)
        else:
            opened = open_deployment(cluster.connection(), cluster.names(), rights.to_produce)
            deployment = stack.enter_context(opened)
            steps = users.play(deployment.client, deployment.names, rate)
        note(
            f"Simulated visits and their mean reward. A full bar is {best:.3f}, the best possible."
        )
        for _ in steps:
            if users.answered * REPORTS // len(world) > reported * REPORTS // len(world):
                mean = (users.reward_total - reported_total) / (users.answered - reported)
                reported, reported_total = users.answered, users.reward_total
                filled = min(BAR_WIDTH, round(BAR_WIDTH * mean / best)) if best else 0
                note(f"{reported:>11,}  {mean:.3f}  {('#' * filled).ljust(BAR_WIDTH, '.')}")
    mean, regret = users.reward_total / len(world), float(world.regrets(users.shown).sum())
    if as_json:
        show_json({"visits": len(world), "mean_reward": mean, "regret": regret})
    else:
        show(
            f"Played {counted(len(world), 'visit')}: mean reward {mean:.4f}, regret {regret:,.0f}."
        )
