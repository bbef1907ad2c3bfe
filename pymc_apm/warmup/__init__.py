"""The default warm-up, which chooses the proposal, N and the transitions per draw.

It aims at the least work per independent draw. It need not be exact: when it ends the tuning is
frozen, so the kept draws come from one fixed pseudo-marginal transition, and no theorem on adaptive
chains is needed. It never reads the clock, and may be told to end at any draw.

    schedule    the order of the phases; open it first
    options     the devices and thresholds that steer them, each with its reason
    driver      runs them, and is the only place that puts a tuning into effect

Two common questions:

- *When does it end?* When `Windows.reason_to_go_on` has none, or `Windows._is_in_vain`; by
  gradients, see `Trajectories._end_window`. A short burn-in follows, and the remaining tuning draws
  cost nothing.
- *How is N chosen?* See `particles` for N at the centre, `noise` for the target and how σ falls
  with N, `tails` for how N grows away from the centre, and `correlation` for a correlated chain.
"""
