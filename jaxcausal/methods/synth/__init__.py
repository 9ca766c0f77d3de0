"""Synthetic controls: the robust one of Amjad, Shah and Shen (2018), and the classic simplex weights."""

from jaxcausal.methods.synth import description as description
from jaxcausal.methods.synth.classic import ClassicSynth
from jaxcausal.methods.synth.fit import SynthFit
from jaxcausal.methods.synth.robust import RobustSynth

__all__ = ["ClassicSynth", "RobustSynth", "SynthFit"]
