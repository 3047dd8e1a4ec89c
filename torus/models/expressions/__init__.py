"""The expression language of models and job files. Text is parsed, never executed.

A text passes through these stages:

    parser      text → steps in postfix order
    graph       steps → a graph with shared subexpressions, to which derivatives are added
    program     the nodes that some results need, in computing order
    evaluator   a program, run by NumPy, by the `interpreter` kernel or by one of its own `kernels`

`operations` lists what the language can compute. `values` evaluates single expressions, with the
arithmetic of `precise` for constants. `gains` reads periods from the form of a graph.
"""
