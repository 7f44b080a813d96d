"""Choosing the settings: the protocols, the ladders of cutoffs and meshes, and the search among them."""
