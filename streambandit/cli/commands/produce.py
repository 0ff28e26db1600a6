"""`streambandit produce`: traffic for a deployment, from a log or from simulated users."""

import math
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streambandit.cli.kafka_options import Cluster
from streambandit.cli.options import Json, Reading, text_option
from streambandit.cli.printing import counted, note, progress, show, show_json
from streambandit.errors import InputError

if TYPE_CHECKING:
    from streambandit.simulation.world import World

REPORTS = 20
BAR_WIDTH = 40


def produce(
    source: Annotated[
        str,
        Argument(metavar="LOG-OR-SCENARIO", help="A log, a scenario's name, or its .toml file."),
    ],
    cluster: Cluster,
    reading: Reading,
    rate: Annotated[
        float | None,
        text_option("--rate", "N", "A log's events, or visits, a second.  [default: flat out]"),
    ] = None,
    seed: Annotated[int, Option("--seed", metavar="N", help="The scenario's random seed.")] = 0,
    as_json: Json = False,
) -> None:
    """Send a log to a deployment, or play a scenario as live users who answer its decisions.

    \b
    Example:
      streambandit produce wide --bootstrap localhost:9092 --rate 2000
    """
    if rate is not None and not 0 < rate < math.inf:
        raise InputError(f"--rate is {rate}. Give a number above 0, or leave it out.")
    if seed < 0:
        raise InputError(f"--seed is {seed}. Give a whole number from 0 up.")
    if reading.arm_features:
        raise InputError("--arm-features describes arms to the workers. Give it to serve.")
    path = Path(source)
    if path.suffix.lower() != ".toml" and (source == "-" or path.suffix or path.is_file()):
        return _send_log(source, cluster, reading, rate, as_json)

    from msgspec.structs import replace

    from streambandit.simulation.loading import load_scenario
    from streambandit.simulation.scenario import usual_position_bias
    from streambandit.simulation.world import draw_world

    scenario = load_scenario(source)
    if positions := reading.options().positions:
        scenario = replace(scenario, positions=usual_position_bias(positions))
    return _play(draw_world(scenario, seed), cluster, rate, as_json)


def _send_log(
    source: str, cluster: Cluster, reading: Reading, rate: float | None, as_json: bool
) -> None:
    from streambandit.kafka.clients import connect
    from streambandit.kafka.sending import Pace, Sender, fresh_id_prefix
    from streambandit.kafka.topics import await_topic
    from streambandit.logs.reading import open_log
    from streambandit.stream.columns import events_of

    topic, is_sample = cluster.names().topics.events, False
    with (
        open_log(source, reading.options(), reading.rejects) as log,
        closing(connect(cluster.connection())) as client,
    ):
        await_topic(client, topic)
        with closing(client.writer()) as writer, progress(log.name, log.size) as done:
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
    if reading.context:
        note("Workers read contexts only if they run with serve --context.")
    if reading.positions:
        note("Workers read counts and positions only if they run with serve --positions.")
    if as_json:
        show_json({"events": sender.sent, "rejected": log.rejected})
    else:
        set_aside = f" Set aside {counted(log.rejected, 'row')}." if log.rejected else ""
        show(f"Sent {counted(sender.sent, 'event')} to {topic}.{set_aside}")


def _play(world: "World", cluster: Cluster, rate: float | None, as_json: bool) -> None:
    from streambandit.kafka.clients import connect
    from streambandit.simulation.live_users import LiveUsers

    users = LiveUsers(world)
    best = float((world.regrets(users.shown) + world.expected_rewards(users.shown)).mean())
    reported, reported_total = 0, 0.0
    with closing(connect(cluster.connection())) as client:
        note(
            f"Simulated visits and their mean reward. A full bar is {best:.3f}, the best possible."
        )
        for _ in users.play(client, cluster.names(), rate):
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
