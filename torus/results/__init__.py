"""Solutions and branches, as the immutable values that users get."""
