"""From a posed problem to its solutions: the first solve, the continuation and the analysis."""
