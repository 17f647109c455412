"""Using a compiled model: runs, results, ensembles and fits."""
