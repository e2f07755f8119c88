"""How ill-conditioned a step may be before another recursion must take it, given the unit round-off ``eps``."""


def largest_inflation(eps: float, *, factored: bool = False, lenient: bool = False) -> float:
    """The most that a variance may exceed the part of it which the other states do not explain.

    Regression on the state magnifies the round-off of a matrix by this ratio, and that of a factor by its root.
    Derivatives suffer more, so in double precision the limit is stricter than values would need, unless ``lenient``.
    """
    return (eps**-0.5 if lenient else min(eps**-0.4, 5e4)) ** (2 if factored else 1)


def largest_fall(eps: float) -> float:
    """The same for the state's widest smoothed variance at any earlier step."""
    return min(eps**-0.75, 1e8)


def largest_collapse(eps: float) -> float:
    """The most that a noisy observation may shrink a variance in one update by subtraction, which loses that factor."""
    return min(0.1 / eps, 2e9)


def widest_signal(eps: float) -> float:
    """The most that H P H^H may exceed R: their sum leaves R a third of its digits, and in double precision nine."""
    return float(min(eps**-0.67, 1e7))
