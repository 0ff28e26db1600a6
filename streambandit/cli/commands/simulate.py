"""`streambandit simulate`: compare policies on a simulated population."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streambandit.cli import printing
from streambandit.cli.options import Json, Learning, Policies, RewardRange, text_option
from streambandit.cli.values import parse_range
from streambandit.errors import InputError, quoted

if TYPE_CHECKING:
    from streambandit.settings import Settings
    from streambandit.simulation.comparison import Result
    from streambandit.simulation.scenario import Scenario

SCENARIO_HELP = "A name such as paper, wide, clicks or news; a .toml file; or a users × arms CSV."


@dataclass(frozen=True)
class Sizes:
    """What may be set over the scenario's own values."""

    runs: Annotated[
        int | None, Option("--runs", metavar="N", help="How many seeds.  [default: usually 10]")
    ] = None
    users: Annotated[
        int | None, Option("--users", metavar="N", help="Override the number of users.")
    ] = None
    visits: Annotated[
        int | None, Option("--visits", metavar="N", help="Override the visits per user.")
    ] = None
    positions: Annotated[
        str | None,
        text_option(
            "--positions", "N|A,B,C", "Show rankings: N long, or seen with chances like 1,0.6,0.3."
        ),
    ] = None


@dataclass(frozen=True)
class Outputs:
    plot: Annotated[
        Path | None, Option("--plot", metavar="FILE", help="Draw regret: .png, .svg or .pdf.")
    ] = None
    write_log: Annotated[
        Path | None,
        Option(
            "--write-log",
            metavar="FILE",
            help="Write one run of the first --policy, or else of uniform, as a table log.",
        ),
    ] = None
    write_events: Annotated[
        Path | None,
        Option("--write-events", metavar="FILE", help="Write that run as an event log: .jsonl."),
    ] = None
    write_history: Annotated[
        Path | None,
        Option("--write-history", metavar="FILE", help="Write that run's history, as CSV."),
    ] = None
    write_views: Annotated[
        Path | None,
        Option("--write-views", metavar="FILE", help="Write that run's impressions, as CSV."),
    ] = None
    write_clicks: Annotated[
        Path | None,
        Option("--write-clicks", metavar="FILE", help="Write their rewards, as CSV for --rewards."),
    ] = None

    @property
    def logs(self) -> list[Path]:
        return [path for name, path in vars(self).items() if path and name != "plot"]


def simulate(
    scenario: Annotated[str, Argument(metavar="SCENARIO", help=SCENARIO_HELP)],
    sizes: Sizes,
    outputs: Outputs,
    learning: Learning,
    policies: Policies = None,
    reward_range: RewardRange = None,
    workers: Annotated[
        int | None,
        Option("--workers", metavar="N", min=1, help="Processes to use.  [default: all cores]"),
    ] = None,
    as_json: Json = False,
) -> None:
    """Compare policies' regret on a simulated population.

    Every policy meets the same users with the same luck. A visit takes one second.

    \b
    Example:
      streambandit simulate paper --policy soft-kmeans-ucb --policy kmeans-ucb --plot regret.png
    """
    from streambandit.logs.writing import check_outputs
    from streambandit.report.regret_plot import plot_format
    from streambandit.simulation.comparison import compare

    population = _load(scenario, sizes, reward_range)
    inputs = [scenario, population.matrix.file if population.matrix else None]
    paths = list(vars(outputs).values())
    check_outputs(inputs=inputs, outputs=paths)
    if Path("-") in paths:
        raise InputError("The results go to standard output, so a log cannot.", "Name a file.")
    if outputs.plot:
        plot_format(outputs.plot)
    contenders = [learning.settings(name) for name in policies or _usual_policies(population)]
    if outputs.logs:
        logger = contenders[0] if policies else learning.settings("uniform")
        _write_logs(population, logger, outputs)
    with printing.progress("Simulating", population.runs * len(contenders)) as done:
        results = compare(population, contenders, workers=workers, on_progress=done)
    if as_json:
        printing.show_json({"scenario": scenario, "results": list(map(_as_json, results))})
    else:
        _show(scenario, results)
    if outputs.plot:
        _draw(results, printing.printable(Path(scenario).name), outputs.plot)


def _load(source: str, sizes: Sizes, reward_range: str | None) -> "Scenario":
    from msgspec.structs import replace

    from streambandit.simulation.loading import load_scenario

    scenario = load_scenario(source)
    given = {name: size for name, size in vars(sizes).items() if size is not None}
    if sizes.positions is not None:
        given["positions"] = _position_bias(sizes.positions)
    if reward_range and scenario.matrix is None:
        raise InputError("--reward-range is for the cells of a matrix file.", "Leave it out.")
    if reward_range and scenario.matrix is not None:
        given["matrix"] = replace(scenario.matrix, range=parse_range(reward_range))
    return replace(scenario, **given)


def _position_bias(text: str) -> list[float]:
    from streambandit.model.arguments import checked_position
    from streambandit.simulation.scenario import usual_position_bias

    try:
        numbers = list(map(float, text.split(",")))
    except ValueError:
        raise InputError(
            f"--positions is {quoted(text)}.", "Give their number, or chances such as 1,0.6,0.3."
        ) from None
    if len(numbers) > 1:
        return numbers
    return usual_position_bias(checked_position("--positions", numbers[0]))


def _usual_policies(scenario: "Scenario") -> list[str]:
    from streambandit.settings import DEFAULT_POLICY

    if scenario.users == 1 and scenario.matrix is None:
        return ["ucb-per-user", "ucb-kt", "agrawal"]
    usual = [DEFAULT_POLICY, "kmeans-ucb", "ucb-per-user", "ucb-pooled"]
    return usual if scenario.matrix or scenario.change else [*usual, "known-parameters"]


def _write_logs(scenario: "Scenario", logger: "Settings", outputs: Outputs) -> None:
    from itertools import islice

    from streambandit.logs.writing import open_writer, write_file
    from streambandit.simulation import traffic
    from streambandit.simulation.runner import play
    from streambandit.simulation.world import draw_world
    from streambandit.stream.encoding import delimited_lines
    from streambandit.stream.events import Arrival, Outcome, Reward, extra_fields

    world = draw_world(scenario, logger.seed)
    run = play(world, logger)
    if outputs.write_history:
        if world.history is None:
            raise InputError("The scenario has no history.", "Add a line such as: history = 20")
        rows = delimited_lines(list(world.history), ",")
        write_file(outputs.write_history, b"user,arm\n" + rows)
    for path, kind in [(outputs.write_views, Arrival), (outputs.write_clicks, Reward)]:
        if path:
            write_file(path, traffic.company_table(world, run, kind))
    if outputs.write_events:
        events = traffic.events(world, run)
        with open_writer(outputs.write_events, Arrival) as out:
            while batch := list(islice(events, traffic.CHUNK_ROWS)):
                out.write(batch)
    if outputs.write_log:
        extras = extra_fields(
            scenario.has_context, bool(scenario.positions), world.scores is not None
        )
        with open_writer(outputs.write_log, Outcome, extras) as out:
            for table in traffic.outcome_tables(world, run):
                out.write_columns(table)
    paths = ", ".join(map(str, outputs.logs))
    visits = printing.counted(len(world), "simulated visit")
    printing.note(f"Wrote {visits}, served by {logger.policy}, to {paths}.")


def _draw(results: list["Result"], title: str, path: Path) -> None:
    from streambandit.logs.writing import write_file
    from streambandit.report.regret_plot import Panel, plot_format, regret_plot

    curves = [result.curve(printing.printable(result.policy)) for result in results]
    runs = printing.counted(len(results[0].scores), "simulated run")
    image = regret_plot([Panel(f"{title}: mean of {runs}", curves)], plot_format(path))
    write_file(path, image)


def _as_json(result: "Result") -> dict[str, object]:
    return {
        "policy": result.policy,
        "regret": result.regret,
        "regret_stderr": result.regret_stderr,
        "runs": len(result.scores),
        "regrets": result.regrets.tolist(),
        **{name: result.mean(name) for name in ("mean_reward", "clusters", "cluster_match")},
        "drift_alarms": sum(len(score.alarms) for score in result.scores),
        "position_bias": result.position_bias,
    }


def _show(scenario: str, results: list["Result"]) -> None:
    def cell(value: float | None, form: str) -> str:
        return "-" if value is None else format(value, form)

    scores = results[0].scores
    visits = printing.counted(int(scores[0].visits[-1]), "simulated visit")
    printing.show(
        f"{printing.printable(scenario)}: {printing.counted(len(scores), 'run')} of {visits}\n"
    )
    decimals = ",.0f" if max(result.regret for result in results) >= 100 else ".2f"
    rows = [
        [
            result.policy,
            cell(result.regret, decimals),
            cell(result.regret_stderr, decimals),
            cell(result.mean("mean_reward"), ".4f"),
            cell(result.mean("clusters"), ".1f"),
            cell(result.mean("cluster_match"), "z.2f"),
        ]
        for result in sorted(results, key=lambda result: result.regret)
    ]
    printing.show_table(["Policy", "Regret", "Std. error", "Reward", "Clusters", "Match"], rows)
    printing.show(
        "\nRegret is the reward lost against always showing each user's best arm; lower is better."
        "\nMatch is 1 if the clusters are the true types, and 0 if they are no better than chance."
    )
    for result in results:
        name = printing.printable(result.policy)
        if len(result.position_bias) > 1 and result.policy != "known-parameters":
            chances = ", ".join(f"{chance:.2f}" for chance in result.position_bias)
            printing.show(f"{name} learned that positions are seen with the chances {chances}.")
        if alarmed := sum(bool(score.alarms) for score in result.scores):
            printing.show(f"{name} raised a drift alarm in {printing.counted(alarmed, 'run')}.")
