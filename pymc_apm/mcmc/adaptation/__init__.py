"""The default warm-up, which chooses the proposal, N and the transitions per draw.

It need not be exact. When it ends the tuning is frozen, so the kept draws come from one fixed
pseudo-marginal transition, and no theorem on adaptive chains is needed. The phases are:

    mode          with a surrogate: climb its gradient, and take its curvature (`optimum`),
                  in each parameter's own units (`scales`)
    search        without one: climb by estimates, and find the scale of each axis
    curvature     then fit a Gaussian to the mode. All three repeat from other starts (`modes`)
    windows       adaptive importance sampling: run the chain, and refit after each window
    trajectories  tune NUTS on the surrogate, if the parameters are many or the windows did poorly
    burn-in       forget the start, then make no more estimates

A phase holds its own state, and returns a new `Tuning` from each move. Only `schedule` puts that
into effect, so open it first. The windows learn the proposal in `independence`, N in
`particles` or `correlation`, and N(θ) in `tails`.

Warm-up never reads the clock, and may be told to end at any draw. Each device in it names, as
"Case:", a problem in examples/validation/cases.py that goes wrong or slows without it;
examples/validation/ablation.py shows that.
"""
