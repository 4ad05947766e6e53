"""The `mmanova` command."""

from mmanova_ppl.cli.commands import main

__all__ = ["main"]
