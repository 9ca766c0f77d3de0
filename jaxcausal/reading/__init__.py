"""From a file or a data frame to labelled arrays, and from those to a `Panel`."""
