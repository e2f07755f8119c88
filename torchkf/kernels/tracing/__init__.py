"""Records a user's torch function as arithmetic on single numbers, which a kernel can repeat and differentiate.

`reach` shows that the function has no state, `tape` lists the operators of one call, and `recorder` turns that list
into `expressions`.
"""


class Untraceable(NotImplementedError):
    """No formula can stand for the function. The message says why, and follows the function's name."""
