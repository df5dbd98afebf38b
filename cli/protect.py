"""Keeping --force from destroying the recording that a command is reading."""

import os

import click


def refuse_to_overwrite_inputs(*outputs: str | None) -> None:
    """Raise if an output is one of the current command's FILE arguments."""
    from ..core import InputError

    context = click.get_current_context()
    inputs = []
    for parameter in context.command.params:
        if isinstance(parameter, click.Argument) and parameter.nargs == -1:
            inputs += context.params[parameter.name or ""]
    for output in filter(None, outputs):
        if os.path.exists(output) and any(os.path.exists(p) and os.path.samefile(p, output) for p in inputs):
            raise InputError(f"{output} is the recording being read: choose another name for the output")
