"""The workloads written by hand, one file for each peer. Nothing here imports epigen."""
