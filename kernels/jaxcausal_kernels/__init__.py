"""Array mathematics with no causal vocabulary. Users reach it as `jaxcausal.kernels`."""
