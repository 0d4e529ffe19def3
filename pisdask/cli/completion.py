"""`pisdask completion`."""

import click
from click.shell_completion import get_completion_class


@click.command(epilog='Example, for ~/.bashrc: eval "$(pisdask completion bash)"')
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(ctx: click.Context, shell: str) -> None:
    """Print the script that completes commands and options in a shell."""
    kind = get_completion_class(shell)
    assert kind is not None
    click.echo(kind(ctx.find_root().command, {}, "pisdask", "_PISDASK_COMPLETE").source())
