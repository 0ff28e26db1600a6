"""`streambandit compile`."""

from typing import Annotated

from typer import Option

from streambandit.cli import printing
from streambandit.cli.options import Policies


def compile(
    policies: Policies = None,
    workers: Annotated[
        int | None,
        Option("--workers", metavar="N", min=1, help="Processes to use.  [default: all cores]"),
    ] = None,
) -> None:
    """Compile for this machine now, so that nothing waits for that later.

    It covers the default policy, or those named, in every command and in Python. Without it, each
    compiles what it needs on first use. Run it again after an upgrade.

    \b
    Example:
      streambandit compile --policy soft-kmeans-ucb --policy linucb
    """
    from joblib import Parallel, cpu_count, delayed

    from streambandit.cli.exercises import exercises_for, run_quietly
    from streambandit.learning.jit.cache import require_folder

    folder, exercises = require_folder(), exercises_for(policies or [])
    processes = min(workers or cpu_count(), len(exercises))
    parallel = Parallel(processes, return_as="generator_unordered", batch_size=1)
    with printing.progress("Compiling", len(exercises)) as report:
        for done, _ in enumerate(parallel(map(delayed(run_quietly), exercises)), 1):
            report(done)
    printing.show(f"The compiled code is in {printing.printable(folder)}.")
