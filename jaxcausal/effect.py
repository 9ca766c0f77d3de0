"""Where methods written for 0.2.0 find these. New code takes them from `jaxcausal.extend`."""

from jaxcausal.core.effect import Effect, effect_from_draws, effect_from_moments

__all__ = ["Effect", "effect_from_draws", "effect_from_moments"]
