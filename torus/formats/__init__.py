"""Files as people and other programs save them, and the files that we write ourselves."""
