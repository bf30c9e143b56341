"""How a function takes its arguments: which get its randomness, how values are checked, and paths into them."""
