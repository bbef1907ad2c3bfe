"""The pseudo-marginal transition and its moves. It knows nothing of PyMC or of warm-up.

The likelihood p(y | θ) cannot be computed, but an estimate p̂_N(y | θ, u) from auxiliary variables
u ~ m_{N,θ} has it as its mean. Metropolis-Hastings on the pair (θ, u), with the target

    π_N(θ, u) ∝ p(θ) m_{N,θ}(u) p̂_N(y | θ, u),

has the exact posterior as its marginal in θ, at any number of particles N (Andrieu and Roberts
2009). N decides only the speed: it is best when the log estimate has a standard deviation σ near 1.
The symbols are those of Abaoubida, Bédard and Maire, *Adaptive Pseudo-Marginal Algorithm*.

    transition              the only move made after tuning; open it first
    proposal, hamiltonian   what it proposes from
    sweep                   the same transition, for one or two integers at a time
    protocols               what it needs of a posterior
    sampler                 one chain's state, between Python and the kernels
    likelihood, engine      calling an estimator, and what else is known of one
"""
