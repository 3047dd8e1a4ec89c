"""What is solved, on any mesh: the kinds of invariant object, and the terms of their equations."""
