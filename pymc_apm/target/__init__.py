"""A PyMC model as the chain sees it: a function from a flat θ to the log prior and the params.

    wiring        which variables a step owns, and which expressions its estimator sees
    target        that function, which is `interpreted` if it can be, and else `compiled`
    surrogate     the approximate posterior that guides proposals, with its gradient
    costs         what a call takes, in counted operations
    trace         the variables that PyMC stores of each draw
    natural       between θ on the sampler's scale and the variables as users see them

Open `target.py` first.
"""
