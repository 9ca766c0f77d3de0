"""The methods by their names on the command line and in saved studies."""

import importlib
from typing import TYPE_CHECKING, Any

import jaxcausal

if TYPE_CHECKING:
    from jaxcausal.report.methods.presenter import Presenter

# Name: the method's class, and its presenter in jaxcausal.report.methods.
METHODS = {
    "transfer": ("CausalTransfer", "transfer.TransferPresenter"),
    "arima": ("CausalArima", "arima.ArimaPresenter"),
    "reg-arima": ("RegArima", "arima.RegArimaPresenter"),
    "synth": ("RobustSynth", "synth.RobustPresenter"),
    "classic-synth": ("ClassicSynth", "synth.ClassicPresenter"),
    "impact": ("CausalImpact", "impact.ImpactPresenter"),
    "spatial": ("SpatialImpact", "spatial.SpatialPresenter"),
    "imputation": ("BayesianImputation", "transfer.ImputationPresenter"),
}
# Settings that may come as frames or files labelled with unit names.
MATRICES = ("graph", "pools")


def method_class(name: str) -> Any:
    return getattr(jaxcausal, METHODS[name][0])


def method_name(method: Any) -> str:
    """The name of the library's method that this is or extends, or else of its own class."""
    classes = {cls.__name__ for cls in type(method).__mro__ if cls.__module__.startswith("jaxcausal.")}
    return next((name for name, (cls, _) in METHODS.items() if cls in classes), type(method).__name__)


def level_of(method: Any) -> float:
    """As the user wrote it, also if it has been through float32."""
    return round(float(method.level), 7)


def presenter_for(method: Any) -> "Presenter":
    module, name = METHODS.get(method_name(method), ("", "presenter.Presenter"))[1].split(".")
    return getattr(importlib.import_module(f"jaxcausal.report.methods.{module}"), name)()
