"""From a file or a data frame to labelled arrays. Nothing here imports JAX."""
