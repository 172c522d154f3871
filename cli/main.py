"""The entry point: finds the commands, and turns failures into messages and exit codes."""

from importlib import import_module
from typing import Any

import click

from ..common.errors import GridmarginError, InputError

COMMANDS = (
    "retrain",
    "init",
    "check",
    "names",
    "ttc",
    "outlook",
    "replay",
    "assess",
    "advise",
    "serve",
    "history",
    "backtest",
    "compare",
    "tune",
    "models",
    "up",
)
INTERRUPTED = 130


class Commands(click.Group):
    """Loads a command only when it is needed. Command X is the function X in the module X."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = getattr(import_module(f".{cmd_name}", __package__), cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except GridmarginError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2 if isinstance(error, InputError) else 1)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(INTERRUPTED)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="gridmargin")
def main() -> None:
    """Forecast Ω, the probability that all of a grid's flowgates will be secure in 15 to 60
    minutes.

    A flowgate is a set of branches, and is secure while its flow stays within a set share of its
    total transfer capability (TTC). `gridmargin COMMAND --help` describes each command.

    \b
    Example:
      gridmargin retrain
    """
