"""`help`: the same as `--help`."""

import click


@click.command("help")
@click.argument("command", required=False)
def help_command(command: str | None) -> None:
    """Show the commands, or the options of one."""
    root = click.get_current_context().find_root()
    assert isinstance(root.command, click.Group)
    if command is None:
        click.echo(root.get_help())
        return
    named = root.command.get_command(root, command)
    assert named is not None
    click.echo(named.get_help(click.Context(named, parent=root, info_name=command)))
