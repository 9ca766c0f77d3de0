"""The `jaxcausal` command. Building its parser imports neither JAX nor pandas."""

from collections.abc import Sequence

from jaxcausal.cli import interrupts

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    try:
        if argv is None:  # The process is ours.
            interrupts.take_over()
        from jaxcausal.cli.program import run

        return run(argv)
    except KeyboardInterrupt:
        interrupts.announce()
        return interrupts.CODE
