"""Newton's method and continuation."""
