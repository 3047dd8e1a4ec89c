"""Starting guesses: from simulations, from samples and from other solutions."""
