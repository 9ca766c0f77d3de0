"""The spatial multivariate structural model of Ning, Ghosal and Thomas (2019)."""

from jaxcausal.methods.spatial import description as description
from jaxcausal.methods.spatial.fit import SpatialFit
from jaxcausal.methods.spatial.method import SpatialImpact

__all__ = ["SpatialFit", "SpatialImpact"]
