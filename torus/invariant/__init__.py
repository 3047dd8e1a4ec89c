"""Fixed points, curves, orbits and tori as ready-made stages."""
