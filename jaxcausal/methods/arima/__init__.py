"""C-ARIMA (Menchetti, Cipollini and Mealli 2021) and REG-ARIMA, the paper's comparison."""

from jaxcausal.methods.arima import description as description
from jaxcausal.methods.arima.method import CausalArima, RegArima
from jaxcausal.methods.arima.result import ArimaFit

__all__ = ["ArimaFit", "CausalArima", "RegArima"]
