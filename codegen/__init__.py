"""Model to loop nests, loop nests to Cython or NumPy, and the build cache."""
