"""How an invariant object is solved: an interface, a folder for each method, and a catalogue."""
