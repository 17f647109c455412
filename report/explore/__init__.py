"""A page on which anyone can move a model's params. The model runs inside it, as WebAssembly."""
