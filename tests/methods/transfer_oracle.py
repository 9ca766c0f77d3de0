"""Causal Transfer's posterior by dense linear algebra, written from the paper's equations (5) to (7)."""

import numpy as np

from jaxcausal import kernels
from tests.kernels import dense


def columns(panel, names):
    shape = panel.outcome.shape
    return np.stack([np.ones(shape), *(np.broadcast_to(panel.covariates[x], shape) for x in names)], axis=-1)


class Oracle:
    """The treatment must identify every effect coefficient at its first time."""

    def __init__(self, panel, params, baseline, effect, *, unit_states=False, weights=1.0):
        self.panel, self.dose = panel, np.asarray(panel.treatment)
        times, units = self.dose.shape
        base, lift = columns(panel, baseline), columns(panel, effect)
        steps = np.asarray(params["baseline_sd"])
        if unit_states:
            base = np.einsum("tuk,uv->tuvk", base, np.eye(units)).reshape(times, units, -1)
            steps = np.tile(steps, units)
        self.baseline = np.concatenate([base, 0 * lift], axis=-1)
        self.effect = np.concatenate([0 * base, lift], axis=-1)
        begun = (np.cumsum(self.dose.any(axis=1)) > 0)[:, None]
        persistence = np.where(begun, np.r_[np.ones_like(steps), params["persistence"]], 1)
        self.noise_var = np.broadcast_to(np.asarray(params["noise_sd"]) ** 2 / weights, (times, units))
        model = kernels.StateSpace(
            transition=persistence[:, None] * np.eye(persistence.shape[1]),
            design=self.baseline + self.dose[..., None] * self.effect,
            state_var=np.where(
                begun, np.r_[steps, params["effect_sd"]], np.r_[steps, 0 * params["effect_sd"]]
            )
            ** 2,
            observation_var=self.noise_var,
            diffuse=True,
        )
        self.log_likelihood, self.mean, self.cov = dense.posterior(model, np.asarray(panel.outcome))

    def moments(self, loadings, known=0.0, noise_var=0.0):
        """Means and standard deviations of each time's weighted states, and of their running sum."""
        mean = (loadings * self.mean).sum(axis=1) + known
        cov = np.einsum("ta,tasb,sb->ts", loadings, self.cov, loadings) + np.eye(len(mean)) * noise_var
        return mean, np.sqrt(np.diag(cov)), mean.cumsum(), np.sqrt(np.diag(cov.cumsum(0).cumsum(1)))

    def average_effect(self, members):
        members = members * self.dose.any(axis=1, keepdims=True)
        shares = members / np.maximum(members.sum(axis=1, keepdims=True), 1)
        return np.einsum("tu,tuk->tk", shares, self.effect)

    def sample_effect(self):
        y, active = np.asarray(self.panel.outcome), self.dose.any(axis=1)
        on, off = ~np.isnan(y) & (self.dose != 0), ~np.isnan(y) & (self.dose == 0)
        loadings = (~on)[..., None] * (self.baseline + self.effect) - (~off)[..., None] * self.baseline
        known = np.where(on, y, 0) - np.where(off, y, 0)
        noise_var = (2 - on - off) * self.noise_var / y.shape[1]
        return self.moments(
            loadings.mean(axis=1) * active[:, None],
            known.mean(axis=1) * active,
            noise_var.mean(axis=1) * active,
        )


def assert_effect_is(effect, moments, rtol=1e-4):
    active = np.asarray(effect.active)
    found = (effect.point.value, effect.point.sd, effect.cumulative.value, effect.cumulative.sd)
    for got, want in zip(found, moments, strict=True):
        np.testing.assert_allclose(
            np.asarray(got)[active], want[-len(active) :][active], rtol=rtol, atol=1e-5
        )
