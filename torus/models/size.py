"""Which models count as large, and so need sparse methods."""

from torus.models.model import Model

# Dense blocks cost n³ for each point. From about this many components on, sparse methods win.
MOST_DENSE_COMPONENTS = 40


def is_large(model: Model) -> bool:
    """Return whether a model is beyond the methods that need dense blocks and explicit equations.

    That is a model with vector states of many components, or one with algebraic equations.
    The `dense` form of a model has only scalar states, and so is never large.
    """
    layout = model.layout
    has_vectors = len(model.state) < layout.size
    if has_vectors and layout.size > MOST_DENSE_COMPONENTS:
        return True  # Decided first, since the test below makes the mass matrix dense.
    return not model.has_explicit_form
