"""A generalised linear model with one normal intercept v_g for each group.

    p̂(y | θ) = Π_g (1/N) Σ_i p(y_g | v_gi) φ(v_gi) / q_g(v_gi),      v_gi ~ q_g

The proposal q_g is centred on the group's mode, as in the paper's respiratory study. `estimator`
is the public class, `engine` goes from its parameters to the weights, and `kernel` computes them.
"""
