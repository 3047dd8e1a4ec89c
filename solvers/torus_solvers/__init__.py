"""Linear and nonlinear algebra for bordered cyclic chains. Private to the torus package."""
