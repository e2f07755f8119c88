"""Three ways back through the record of a forward pass. They agree in exact arithmetic, and fail in different places.

`regression` (Rauch, Tung and Striebel) is the cheapest, but inverts each predicted covariance, so it serves only
where all are finite and well conditioned. `orthogonal` inverts nothing but the innovation covariance and subtracts
nothing, so it holds for singular models and wide priors alike; but its rotations have no derivative where a rank is
lost. `adjoint` (Bryson and Frazier) has every derivative there, and loses digits under a wide prior. `chosen` takes
the values from one that is right, and the derivatives from one that gives those same values.
"""
