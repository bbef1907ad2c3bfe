"""Importance sampling of continuous latent values, from the Laplace approximation.

Write the log density as its quadratic expansion at û, plus a residual r_t for each term that is not
quadratic. With H + D = L Lᵀ and w = L⁻¹ g from `laplace`, a particle is u = û + L⁻ᵀ y, where each
y_j = T_j(z_j) is a rising cubic of a standard normal. Its weight is p(y, u | θ) / q(u):

    log W = f(û) - log det L + (d/2) log 2π + Σ_t r_t(u) + ½ (u - û)ᵀ D (u - û)
            + Σ_j [w_j y_j - y_j²/2 + z_j²/2 + log T_j′(z_j)].

The residuals are whatever the expansion leaves out, so this is an identity for any û, slopes,
curvatures and T, and the mean of W is the likelihood however poor those are. They only set the
noise: `skewness` chooses T, and `mean_shift` changes the slopes. An angle more than half a turn
from û gets the weight zero. A value that is a block by itself, and that no cubic fits, is drawn
from `pieces` instead. `proposal` puts these parts together.

A long block is drawn in `stages`, and resampled between them. That is sequential Monte Carlo, whose
product of mean weights is unbiased too (Del Moral 2004, proposition 7.4.1; with a Gaussian
approximation as the guide, Lindsten, Helske and Vihola 2018). Open `plain.py` first, then
`integrator.py`.
"""
