"""How alike two photons are, against their delay."""
