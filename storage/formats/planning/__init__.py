"""The files of planning: road graphs, matrices, zone totals, counts and profiles."""
