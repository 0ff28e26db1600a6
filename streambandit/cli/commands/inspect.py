"""`streambandit inspect`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from streambandit.cli import printing
from streambandit.cli.kafka_options import Cluster
from streambandit.cli.options import Json, text_option
from streambandit.errors import InputError

if TYPE_CHECKING:
    from streambandit.stream.engine import Engine


def inspect(
    state: Annotated[
        Path | None,
        Argument(metavar="STATE", help="A state file. Leave it out to read a live deployment."),
    ] = None,
    *,
    user: Annotated[
        str | None, text_option("--user", "ID", "Also show this user's membership and evidence.")
    ] = None,
    report: Annotated[
        Path | None, text_option("--report", "FILE.html", "Write a page with the heat map.")
    ] = None,
    export: Annotated[
        Path | None, text_option("--export", "FILE", "Save the state that was read to a file.")
    ] = None,
    cluster: Cluster,
    as_json: Json = False,
) -> None:
    """Show a model's clusters and arms, or one of its users.

    \b
    Examples:
      streambandit inspect model.state --user u7 --report model.html
      streambandit inspect --bootstrap localhost:9092 --export live.state
    """
    import msgspec

    from streambandit.cli import model_text
    from streambandit.logs.writing import check_outputs, write_file

    check_outputs([state], [report, export])
    engine, unread = _load(state, cluster, counts_unread=bool(export))
    title = str(state or f"The deployment {cluster.name}")
    summary, reward_range = engine.bandit.summary(), engine.rules.reward_range
    person = None if user is None else engine.bandit.describe_user(user)
    facts, overview = _facts(engine), engine.overview()
    if export:
        engine.save(export)
    if unread:
        printing.note(
            f"Warning: The export lacks {printing.counted(unread, 'event')} that no worker has "
            "read. If a new deployment takes over from it, send them there with `streambandit "
            f"produce --unread-of {cluster.name} --name NEW-NAME`."
        )
    if report:
        from streambandit.report.model_page import model_page

        page = model_page(
            summary,
            title=title,
            facts=facts,
            user=person,
            reward_range=reward_range,
            overview=overview,
        )
        write_file(report, page.encode(errors="backslashreplace"))
    if as_json:
        printing.show_json(
            msgspec.structs.asdict(summary)
            | {"settings": engine.bandit.settings, "rules": engine.rules, "counts": engine.counts}
            | {"pending": engine.unanswered, "clock": engine.clock, "user": person}
            | {"unread": unread, "report": overview.report(), "blocked": engine.bandit.blocked}
            | {"changes": overview.configuration.recent}
        )
        return
    sizes = {"Users": f"{summary.users:,}", "Arms": f"{len(summary.arms):,}"}
    printing.show(printing.printable(title) + "\n")
    printing.show_facts({"Policy": summary.policy, **sizes, **facts})
    model_text.show_lift(overview.report())
    model_text.show_clusters(summary, reward_range)
    if person is None:
        model_text.show_arms(summary, reward_range)
    else:
        model_text.show_user(person, summary, reward_range)


def _load(state: Path | None, cluster: Cluster, counts_unread: bool) -> tuple["Engine", int | None]:
    """The engine, and how many events it has yet to read if that is known."""
    from streambandit.stream.engine import Engine

    if state:
        if cluster.bootstrap:
            printing.note("Warning: --bootstrap is not used, since a state file is given.")
        return Engine.load(state), None
    if not cluster.bootstrap:
        raise InputError("Give a state file, or --bootstrap HOST:PORT for a live deployment.")
    from streambandit.kafka import rights
    from streambandit.kafka.deployment import open_deployment
    from streambandit.kafka.errors import AccessError, BrokerError
    from streambandit.kafka.unread import unread_records
    from streambandit.stream.sharding import merge_engines

    with open_deployment(cluster.connection(), cluster.names(), rights.to_inspect) as deployment:
        logs, unread = deployment.committed_logs(), None
        try:
            unread = sum(1 for _ in unread_records(deployment, logs)) if counts_unread else None
        except (AccessError, BrokerError) as error:
            printing.note(f"Warning: The export may lack events that no worker has read. {error}")
    return merge_engines([log.engine for log in logs]), unread


def _facts(engine: "Engine") -> dict[str, str]:
    from streambandit.logs.arm_features import count_described
    from streambandit.logs.columns import listed
    from streambandit.logs.values.times import time_text

    facts = {
        "Decisions": f"{engine.counts.decisions:,}",
        "Rewards": f"{engine.counts.rewards:,}",
        "Waiting for a reward": f"{engine.unanswered:,}",
        "Drift alarms": f"{engine.bandit.drift_alarms:,}",
    }
    if blocked := engine.bandit.blocked:
        facts = {"Blocked arms": listed(blocked, 5)} | facts
    if described := engine.bandit.driver.arms.features:
        count = count_described(engine.bandit.arms, described)
        facts = {"Arms with features": f"{count:,}"} | facts
    return facts if engine.clock is None else facts | {"Latest event": time_text(engine.clock)}
