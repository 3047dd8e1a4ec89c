"""The ways in which a computation can be refused or can fail."""


class TorusError(Exception):
    """A failure whose message names its cause. All ranks raise it together."""


class InputError(TorusError, ValueError):
    """The model, the job or the set-up is wrong."""


class NumericalError(TorusError, ArithmeticError):
    """The input is well formed, but no trustworthy solution was reached.

    `cause` is a short stable label such as "singular", "not finite" or "no convergence".
    """

    def __init__(self, message: str, cause: str = "no convergence") -> None:
        super().__init__(message)
        self.cause = cause


def singular_system() -> NumericalError:
    """Return the error that a factorization raises for a singular matrix."""
    return NumericalError("the linearized system is singular", "singular")
