"""How an invariant object is solved: the interface, a folder for each method, and their catalogue."""
