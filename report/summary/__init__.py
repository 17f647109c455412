"""What is said of each result, as a `Summary`: the one source for the terminal, HTML and LaTeX."""
