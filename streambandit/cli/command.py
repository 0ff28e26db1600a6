"""What every command gets: groups of shared options, variables and `--config`."""

import dataclasses
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, cast

import typer
from typer.core import TyperCommand, TyperGroup

from streambandit.cli.config import read_defaults


class Program(TyperGroup):
    """The commands, with a short cut to their help."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # To parse any flag, typer imports pydantic, which would double the time that help takes.
        wants_help = args[1:] in (["--help"], ["-h"])
        if wants_help and args[0] in self.commands and not ctx.resilient_parsing:
            command = self.commands[args[0]]
            typer.echo(command.context_class(command, ctx, args[0]).get_help())
            raise typer.Exit
        return super().parse_args(ctx, args)


class Command(TyperCommand):
    """A command whose flags beat STREAMBANDIT_* variables, which beat the --config file."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for flag, option in self.flags().items():
            option.envvar = "STREAMBANDIT_" + flag.upper().replace("-", "_")
            option.show_envvar = False

    def flags(self) -> dict[str, Any]:
        """The command's options by their long name, without the dashes."""
        return {
            option.opts[0].removeprefix("--"): option
            for option in self.params
            if option.opts[0].startswith("--")
        }


def _load_config(context: typer.Context, path: Path | None) -> None:
    if path is None or context.resilient_parsing:
        return
    commands = cast(TyperGroup, context.find_root().command).commands
    flags = {name: cast(Command, command).flags() for name, command in commands.items()}
    context.default_map, tables = read_defaults(path, str(context.command.name), flags)
    context.meta.update(tables)


_Config = Annotated[
    Path | None,
    typer.Option(
        "--config",
        metavar="FILE.toml",
        callback=_load_config,
        is_eager=True,
        help="Read options from a file. Flags beat STREAMBANDIT_* variables, which beat the file.",
    ),
]


def with_shared_options(function: Callable[..., None]) -> Callable[..., None]:
    """Spread each parameter that is a dataclass into an option a field, and add `--config`."""
    groups: dict[str, Any] = {}
    spread: list[inspect.Parameter] = []
    for parameter in inspect.signature(function, eval_str=True).parameters.values():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[parameter.name] = group = cast(type, parameter.annotation)
            spread += inspect.signature(group, eval_str=True).parameters.values()
        else:
            spread.append(parameter)
    by_name = inspect.Parameter.KEYWORD_ONLY
    spread.append(inspect.Parameter("config", by_name, default=None, annotation=_Config))

    def command(config: Path | None, **values: Any) -> None:
        for name, group in groups.items():
            fields = [field.name for field in dataclasses.fields(group)]
            values[name] = group(**{field: values.pop(field) for field in fields})
        function(**values)

    command.__doc__ = function.__doc__
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in spread}
    signature = inspect.Signature([parameter.replace(kind=by_name) for parameter in spread])
    cast(Any, command).__signature__ = signature
    return command
