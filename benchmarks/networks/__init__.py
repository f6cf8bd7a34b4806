"""The layers against small networks, at an equal budget: the tables of the guide on networks."""
