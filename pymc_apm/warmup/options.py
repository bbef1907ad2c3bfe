"""What steers warm-up. None of it is public, and none of it can change the law of the draws.

A *case* is a problem in examples/validation/ that goes wrong or slows down without the device.
examples/validation/ablation.py switches each device off through this record, and shows that.
Constants that belong to a numerical method, such as the iterations of EM, stand beside it.
"""

from dataclasses import dataclass
from typing import NamedTuple


class Look(NamedTuple):
    """How much of the posterior the windows must see."""

    windows: int
    share: float  # of `Options.enough_draws`


_SHORT, _USUAL, _LONG = Look(1, 1 / 3), Look(2, 1.0), Look(4, 2.5)


@dataclass(frozen=True)
class Options:
    """The defaults are the only values in use, apart from studies and tests."""

    # Which way to go.
    #: Whether a surrogate's gradient finds the mode, in place of estimates. Case: guided_normal.
    climbs_by_gradient: bool = True
    #: Whether a chain with a surrogate may propose by NUTS. Case: sixty_dimensions.
    uses_trajectories: bool = True
    #: Up to this many parameters an independence proposal is tried first, as it needs no gradients.
    few_parameters: int = 15
    #: Above this many, no dense matrix is formed.
    most_dense: int = 600
    #: Trajectories are tried after the windows if they promise to be this many times cheaper,
    trajectories_margin: float = 1.5
    #: and they cut the windows short at this many times. Case: guided_funnel.
    giving_up_margin: float = 3.0
    #: But a mixture takes this many transitions to learn a curved ridge, and then repays them,
    transitions_for_a_ridge: int = 6000
    #: though not in more dimensions than this.
    most_ridge_dimensions: int = 8

    #: Up to this many integers move together with a few other parameters,
    few_integers: int = 4
    #: and beside up to this many reals they need no trajectories, whose gradient may cost far more.
    few_reals: int = 6

    # Finding the modes.
    #: Whether each parameter's units are measured before its gradient is used. Case: in_dollars.
    measures_scales: bool = True
    #: Axis moves crawl along a narrow valley, but their path points down it. Case:
    #: far_along_a_valley, correlated.
    searches_along_path: bool = True
    #: Where most estimates are zero, a failed step says little. Case: simulator_hits.
    allows_for_zeros: bool = True
    #: A step that takes the log prior this far down must gain by more than the noise, and halfway
    #: there too. Case: false_mode_by_rounding.
    unconfirmed_fall: float = 5.0
    #: Regressions for the shape of a mode. Case: thirty_dimensions.
    most_quadratic_fits: int = 14
    #: Searches from other starts. Case: two_modes.
    most_restarts: int = 3

    # The windows, and when they end.
    #: The first has so many transitions, and so many more for each parameter; or half of that if it
    #: begins from a surrogate's Gaussian.
    first_window: tuple[int, int] = (100, 40)
    #: Each is longer by this factor, so that what was learnt early soon counts for little.
    window_growth: float = 1.3
    #: So many after the chain has arrived, they end even if they are still learning.
    most_windows: int = 30
    #: A fit needs so many independent draws, and so many more for each parameter.
    enough_draws: tuple[int, int] = (80, 20)
    #: A mixture needs more, by this power of its components. Case: banana, correlated.
    power_of_components: float = 0.5
    #: A rise in the fit's mean log density that is too small for another window.
    small_gain: float = 0.05
    #: A change in log N that is too small to be measured again.
    small_change: float = 0.45
    #: A run is *easy* if a surrogate's Gaussian was right, so that the chain needs fewer
    #: transitions per independent draw than this. Case: guided_normal.
    easy_inefficiency: float = 8.0
    #: But not with this much skew, as the log of a scale near zero has: the Gaussian has then
    #: probably hidden a part of the tail. Case: guided_long_tail.
    long_tail: float = 0.4
    #: Degrees of freedom at which a posterior is far from a Gaussian.
    heavy_tail: float = 5.0
    #: For a posterior that is both easy and near a Gaussian, one of the two, or neither. A tail
    #: that the fit has not seen makes a rare run stick. Case: funnel.
    short_look: Look = _SHORT
    usual_look: Look = _USUAL
    long_look: Look = _LONG
    #: The kept transitions of an easy run, in which a window's gain must repay its length.
    repaying_transitions: int = 1500
    #: The windows for which a tail that the fit misses keeps warm-up going.
    patience_with_tails: int = 10
    #: With so many independent draws per parameter, N(θ) changes by chance and not because the
    #: draws reach further. Without this, a chaotic map would use all windows.
    explored_draws: int = 500
    #: Another step's variables move only once per draw, so beside one the windows take this many.
    coupled_draws: int = 400

    # The proposal.
    #: Numbers of components to try. Case: banana.
    mixture_sizes: tuple[int, ...] = (2, 4, 7, 12)
    #: Whether each axis gets a skew. Case: skewed.
    fits_skew: bool = True
    #: Whether the mode's Gaussian is kept as far as the draws differ from it only by chance. Case:
    #: thirty_dimensions.
    leans_on_mode: bool = True
    #: The share of a wide component. The chain sticks wherever the posterior is much higher than
    #: the proposal (Mengersen and Tweedie 1996). Case: shoulder.
    wide_share: float = 0.1
    #: Whether long tails get extra weight in the fit. Case: heavy_tails, correlated.
    favours_tails: bool = True
    #: The log of the posterior over the fit at which the next window aims proposals at a tail.
    #: Case: funnel.
    uncovered: float = 2.3
    #: Whether the walk's length follows its acceptance rate. Case: heavy_tails, correlated.
    tunes_walk: bool = True
    #: Whether the guard on the prior widens to suit the posterior. Case:
    #: far_in_the_tail_of_the_prior.
    widens_prior_guard: bool = True
    #: Its least width for a user's function, which a rare far proposal would otherwise reach where
    #: it has lost its digits. Case: false_mode_by_rounding.
    least_prior_guard: float = 15.0
    #: Transitions per kept draw, as a share of those per independent draw. It gives an ESS of two
    #: thirds of the draws, and wastes 18% of the work.
    thinning: float = 0.75
    #: Counted operations for PyMC to store a draw. Cheaper transitions are worth making more of.
    draw_cost: float = 80_000.0

    # The number of particles.
    #: The noise on the way to the posterior is no reason to buy particles. Case:
    #: noisy_start_of_an_importance_sampler.
    holds_n_while_climbing: bool = True
    #: Whether the noise is measured at a draw if the mean has no mass. Case: ring.
    avoids_empty_centre: bool = True
    #: Whether the power by which N lowers the variance is learnt. Case: noise_falls_fast.
    learns_exponent: bool = True
    #: Whether the luckiest estimates are repeated. Case: rare_huge_weights.
    repeats_lucky_estimates: bool = True
    #: The most by which a long tail of the weights may lower the aim for σ̂. Case:
    #: rare_huge_weights.
    most_understatement: float = 3.0
    #: Whether one mean of bounded weights gets a small N everywhere. Case: abc_gaussian_kernel.
    recognises_averages: bool = True
    #: Whether N may depend on θ. Case: noise_grows_in_one_tail.
    varies_n: bool = True
    #: The most that this may raise the proposals' mean N. Same case.
    tail_budget: float = 8.0
    #: Whether a correlated chain trades N against ρ. Case: banana, correlated.
    balances_correlation: bool = True

    # The trajectories.
    #: The length of the first window without a Gaussian to begin from, and with one.
    first_trajectories: tuple[int, int] = (10, 30)
    trajectory_growth: float = 1.5
    #: Enough of the posterior has been seen with so many independent draws in the last two windows,
    #: or so many trajectories in all.
    enough_trajectory_draws: int = 15
    enough_trajectories: int = 400
    #: After so many, tuning ends whatever is still changing.
    most_trajectories: int = 1200
    #: Aims for the acceptance of a step; the next is taken after a divergence. Case: sparse_means.
    acceptance_aims: tuple[float, ...] = (0.8, 0.9, 0.95)
    #: Whether the Gaussian is refitted to draws and gradients. Case: wide_funnel.
    fits_metric: bool = True
    #: Whether a dense fit must beat a diagonal one on unseen draws. Case: misleading_mode.
    compares_metrics: bool = True
    #: A trajectory that happens to miss its U-turn may miss the next ones too, so it ends after one
    #: doubling more than is usual, or after so many. That halves the gradients for bym2.
    fewest_doublings: int = 7
    #: Corrections of the surrogate's bias. Case: biased_surrogate.
    most_tilts: int = 3
    #: Below this spread of the surrogate's error the exact chain accepts three in ten, and warm-up
    #: follows it. Far out the surrogate may have mass that the posterior lacks. Case: false_hill.
    widest_error: float = 1.5
    #: The share of walks and independent proposals, for places where the surrogate is poor.
    other_share: float = 0.05
    #: Kept draws per independent one. An ESS of 400 allows 5, but a short run underrates it.
    allowed_inefficiency: float = 1.5
    #: But where nothing is integrated out, a run should not take much longer than one of NUTS. So a
    #: draw that costs more than so many counted operations gets only the moves that it needs,
    most_draw_cost: float = 1e7
    needed_inefficiency: float = 3.0
    #: and only one if an independent draw costs this much. Where labels switch or factors rotate,
    #: no run is long enough for an ESS of 400.
    most_independent_cost: float = 1.5e8

    # The sweeps. Their windows have the lengths of the trajectories'.
    #: Independent draws in the last two windows, from which the chances of the classes are learnt.
    enough_sweep_draws: int = 30
    #: So many values in a sweep are proposed evenly over their classes, within these shares of all.
    #: Among hundreds of indicators, that is most of the estimates.
    even_values: int = 10
    even_shares: tuple[float, float] = (0.03, 0.1)
    #: The passes after each trajectory cost about half as much as it does, and are at most so many.
    most_passes: int = 5


DEFAULTS = Options()
