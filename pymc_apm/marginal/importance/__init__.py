"""Importance sampling of continuous latent values, from the Laplace approximation.

Write the log density as its quadratic expansion at û, plus a residual r_t for each term that is not
quadratic. With H = L Lᵀ and w = L⁻¹ g from `laplace`, a particle is u = û + L⁻ᵀ y, where each
y_j = T_j(z_j) is a rising cubic of a standard normal. Its weight is p(y, u | θ) / q(u):

    log W = f(û) - log det L + (d/2) log 2π + Σ_t r_t(u)
            + Σ_j [w_j y_j - y_j²/2 + z_j²/2 + log T_j′(z_j)].

This is an identity for any û, L, w and T, so the mean of W is the likelihood however poor those
are. They only set the noise: `skewness` chooses T, and `mean_shift` moves the centre.

A long block is drawn in `stages`, and resampled between them. That is sequential Monte Carlo, whose
product of mean weights is unbiased too (Del Moral 2004, proposition 7.4.1; with a Gaussian
approximation as the guide, Lindsten, Helske and Vihola 2018). Open `plain.py` first, then
`integrator.py`.
"""
