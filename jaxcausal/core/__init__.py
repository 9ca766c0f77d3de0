"""What all methods share: the types, the registry and batching."""
