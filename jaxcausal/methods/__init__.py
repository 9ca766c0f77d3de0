"""A folder for each method, with its mathematics, its `description` and its `presenter`."""
