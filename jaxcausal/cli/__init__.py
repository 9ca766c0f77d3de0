"""The `jaxcausal` command. Building its parser imports neither JAX nor pandas."""

from jaxcausal.cli.program import main

__all__ = ["main"]
