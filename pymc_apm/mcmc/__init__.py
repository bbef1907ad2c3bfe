"""The pseudo-marginal chain, in NumPy and SciPy alone. It knows nothing of PyMC.

The likelihood p(y | θ) cannot be computed, but an estimate p̂_N(y | θ, u) from auxiliary variables
u ~ m_{N,θ} has it as its mean. Metropolis-Hastings on the pair (θ, u), with the target

    π_N(θ, u) ∝ p(θ) m_{N,θ}(u) p̂_N(y | θ, u),

has the exact posterior as its marginal in θ, at any number of particles N (Andrieu and Roberts
2009). N decides only the speed: it is best when the log estimate has a standard deviation σ near 1.
The symbols are those of Abaoubida, Bédard and Maire, *Adaptive Pseudo-Marginal Algorithm*.

Open `transition.py` first: it is the only move made after tuning. `proposal` and `hamiltonian`
have what it proposes from, `chain` groups transitions into draws, `adaptation/` is the default
warm-up, and `epochs` is the paper's Algorithm 1. An estimator meets the chain through `likelihood`
and `engine`.
"""
