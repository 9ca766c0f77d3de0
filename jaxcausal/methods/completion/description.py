"""What the rest of the library knows about matrix completion."""

from jaxcausal.core import registry
from jaxcausal.core.description import Compilation, Description
from jaxcausal.core.panel import Panel
from jaxcausal.methods.completion.method import CompletionFit, MatrixCompletion


def _padded_axes(method: MatrixCompletion, panel: Panel) -> tuple[str, ...]:
    """Padding would turn a limit on the rank that does not bind into one that changes the algorithm."""
    return () if method.max_rank and method.max_rank >= min(panel.outcome.shape) else ("time", "unit")


registry.add(
    MatrixCompletion,
    Description(
        name="completion",
        title="Matrix completion",
        assumptions=(
            "the few common factors that drive the untreated outcomes would have driven the treated ones "
            "too; the intervention changed no untreated outcome; nothing else changed the treated outcome at "
            "the same time"
        ),
        needs_history=True,
        takes_weights=True,
        takes_clusters=True,
        uses_later_starters=lambda _: True,
        estimate_only={"draws": 0},
        stored={"MatrixCompletion": MatrixCompletion, "CompletionFit": CompletionFit},
        prepare="jaxcausal.methods.completion.preparation:prepare",
        compilation=Compilation(padded_axes=_padded_axes),
        presenter="jaxcausal.methods.completion.presenter:CompletionPresenter",
    ),
)
