"""The conventions that tpmctl and tpm-manager share: --version, -h, completion and examples."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperGroup


def make_app(program: str, summary: str, examples: Mapping[str, Sequence[str]]) -> typer.Typer:
    """`examples` has whole command lines, by the words that name a command, such as "lab up"."""

    class Program(TyperGroup):
        def __init__(self, **arguments: Any) -> None:
            super().__init__(**arguments)
            _complete_help(self, [], examples)

    def print_version(wanted: bool) -> None:
        if wanted:
            from importlib.metadata import version

            print(program, version("tpm-agent"))
            raise typer.Exit

    option = typer.Option(
        "--version", callback=print_version, is_eager=True, help="Show the version and exit."
    )

    def options(version: Annotated[bool, option] = False) -> None:
        pass

    return typer.Typer(
        name=program,
        cls=Program,
        help=summary,
        callback=options,
        no_args_is_help=True,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )


def _complete_help(command: Any, words: list[str], examples: Mapping[str, Sequence[str]]) -> None:
    # A list of commands would otherwise cut each summary short, in the middle of a sentence.
    command.short_help = " ".join((command.help or "").split("\n\n")[0].split())
    if lines := examples.get(" ".join(words)):
        heading = "\b\nExamples:" if len(lines) > 1 else "\b\nExample:"  # \b keeps the lines apart
        command.epilog = "\n\n".join(filter(None, [command.epilog, "\n  ".join([heading, *lines])]))
    for name, subcommand in getattr(command, "commands", {}).items():
        _complete_help(subcommand, [*words, name], examples)
