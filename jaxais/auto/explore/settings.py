"""The tuning numbers of the first search. Those of the independent searches are in `searches`."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Settings:
    """Lengths of a climb are in the units of its preconditioner, and gaps between peaks in log mass."""

    reference_df: int = 4  # of the Student-t densities from which the particles start
    effective_share: float = 0.4  # of the particles, after each rise in temperature

    difference_step: float = 0.03  # for a target with no gradient
    curvature_step: float = 0.5  # which is long enough to smooth kinks and rounding
    nudge: float = 1e-3  # a step over which a smooth function hardly changes
    noise: float = 1  # a change in log density over a nudge that shows rounding noise
    most_rescaling: float = 1e3  # of an axis in one measurement of the curvature
    settled_gain: float = 0.05  # in log density over one climb
    early_climbs: int = 4  # after each of which a start that has met another begins anew
    many_met: float = 1 / 3  # of the starts, that must be at one place for that
    climbs_to_settle: int = 3  # that such a start must have left

    few_unseen: float = 0.001  # modes that the restarts expect to have missed when they end
    rounds_left: int = 5  # of fitting the mixture, that they must leave evaluations for
    most_climbs: int = 5  # after which a start that has not settled is given up
    trust: float = 0.01  # in the tempered particles' components, beside those at the peaks

    negligible: float = 30  # below the best peak: it gets no component
    minor: float = 10  # likewise: it is not counted
    minor_per_dim: float = 3  # further below, a mode could still be one of so many that they matter
    crowd: int = 5  # minor peaks, each reached only once, that show a rugged target
    most_new: float = 0.25  # of those, that may have a coordinate of their own if they only recombine a few values
    doubt: float = 0.05  # a run that expects to have missed more modes than this is in doubt
    least_cover: float = 0.01  # of its share, that the tempered particles' mixture must put on a mode to have found it
    rarity: float = 0.1  # so that two modes which were each reached once are enough for a warning
    uncovered: float = 1000  # a mode is missing from a fit if a draw there would weigh so many times the average

    mean_field_pairs: int = 16  # of opposite draws
    mean_field_steps: int = 50  # of one ascent, after which the next works in the units that it found
    mean_field_share: float = 0.15  # of the evaluations before the final stage, at most
    mean_field_width: float = 0.1  # at first, as a share of the guess's
    mean_field_gain: float = 0.5  # in one ascent, below which it ends
    mean_field_weight: float = 0.01  # that its Gaussian needs, to join a mixture

    cuts: int = 64  # that are tried around a circle
    concentration: float = 8  # of the kernel that smooths the mass around it
    empty: float = 3e-4  # a smoothed mass, at which a cut lies a quarter of the circle from a narrow mode
    standing_draws: int = 64  # at least, that stand for a Gaussian, and as many opposite ones
    angle_step: float = 0.005  # of a central difference, in periods
    least_slopes: int = 8  # points at which those must be taken for a shear
    flatter: float = 0.6  # the slope along a pair's band, over the lesser of their own, below which it counts
    shear_errors: float = 4  # standard errors by which the share of such points must exceed chance


SETTINGS = Settings()
