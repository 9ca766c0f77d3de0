"""What the rest of the library knows about matrix completion."""

from jaxcausal.core import registry
from jaxcausal.core.description import Description
from jaxcausal.methods.completion.method import CompletionFit, MatrixCompletion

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
        estimate_only={"draws": 0},
        stored={"MatrixCompletion": MatrixCompletion, "CompletionFit": CompletionFit},
        prepare="jaxcausal.methods.completion.preparation:prepare",
        presenter="jaxcausal.methods.completion.presenter:CompletionPresenter",
    ),
)
