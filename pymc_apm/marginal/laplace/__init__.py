"""The Gaussian that is fitted to continuous latent values: the Laplace approximation.

Each term is a function of a few *linear predictors*, η = a + B u, where a and B depend on θ alone.
With f(u) = Σ_t f_t(η), the gradient and the precision at a point are

    g = Bᵀ f′(η),      H = -Bᵀ f″(η) B,      L Lᵀ = H + D,

where the diagonal *repair* D is zero unless H is not positive. Newton's method moves u by H⁻¹ g
until it nears the mode (Tierney and Kadane 1986; for sparse H, Rue, Martino and Chopin 2009). The
pattern of L is found once, in `ordering`.

Open `plain.py` first: it does the same with dense NumPy. `families` finds the predictors, `tables`
lays them out as the `records`, and `newton` and `cholesky` are the compiled kernels. `gradient`
differentiates the approximation by θ.
"""
