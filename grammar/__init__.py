"""Text to a syntax tree with source positions, and the errors that point at them."""
