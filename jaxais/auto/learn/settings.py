"""The tuning numbers of fitting a mixture and a map. Those of the regressions themselves are in `fit`."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Settings:
    """A *share* is that of a round's draws that are effective, and a *misfit* about the variance of the log weights."""

    remembered: int = 5  # rounds whose draws each fit of the mixture uses
    least_rounds: int = 4
    em_steps: int = 5  # in a round
    newcomers: int = 4  # components, in a round
    trial_rounds: int = 3
    hopeless_share: float = 0.03  # after those, which leaves the rest to the map
    poor_share: float = 0.15  # at the end, which calls for the map
    poor_share_in_many: float = 0.3  # dimensions, where the clipped weights flatter the fit more
    many_components: int = 6  # which call for it too, if their volumes are unlike
    unlike_volumes: float = 1.45  # a standard deviation of logs
    near_laplace: float = 0.5  # a misfit, below which the Gaussian at a lone peak may be kept
    sobol_gain: float = 10  # a modest guess at how much less variance Sobol points have than independent ones

    least_map_rounds: int = 8
    patience: int = 3  # rounds in a row without a gain, after which the map is kept
    gain: float = 0.8  # a ratio of misfits
    good_misfit: float = 0.05  # which needs no more rounds
    close_misfit: float = 1  # within which a map is trusted to hold the modes
    mode_draws: float = 0.5  # from known modes, as a share of a round's draws times the dimension
    most_mode_draws: float = 0.05  # as such a share in any dimension
    least_mode_draws: int = 32
    worth_of_a_probe: float = 0.02  # as a draw: it came from the map, so only its gradient teaches much

    cycle: int = 12  # turns of the chains
    leaps: int = 6  # in a cycle
    leaps_in_many: int = 9  # dimensions, where refreshes achieve less
    few_leaps: int = 3  # in a trajectory of long steps, since more would turn back
    long_step: float = 0.3
    longest_step: float = 0.7
    farthest_probe: float = 9  # in latent units
    probe_shortfall: float = 10  # in log density, beyond which a tail probe is dropped

    worth_patching: float = 0.1  # a misfit
    covered: float = 3  # times its own density, up to which the map is left to cover the target
    share_in_patching: float = 0.25  # of a round's draws, that the map gets
    share_after_patching: float = 0.7  # of the final ones
    seeded_rounds: int = 2  # of patching, whose new components start at the chains' draws
    worth_of_seeds: int = 100  # in effective draws


SETTINGS = Settings()
