"""Matrix completion for causal panels (Athey, Bayati, Doudchenko, Imbens and Khosravi 2021)."""

from jaxcausal.methods.completion import description as description
from jaxcausal.methods.completion.method import CompletionFit, MatrixCompletion

__all__ = ["CompletionFit", "MatrixCompletion"]
