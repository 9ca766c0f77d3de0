"""Causal Transfer (Li and Bühlmann 2022): a dynamic regression for a panel's baseline and its effect."""

from jaxcausal.methods.transfer import description as description
from jaxcausal.methods.transfer.fit import TransferFit
from jaxcausal.methods.transfer.method import CausalTransfer

__all__ = ["CausalTransfer", "TransferFit"]
