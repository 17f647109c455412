"""Point estimates by least squares or maximum likelihood, and their confidence intervals."""
