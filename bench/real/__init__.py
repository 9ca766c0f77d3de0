"""False experiments on real panels: how often each method's intervals miss, and how far off it is."""
