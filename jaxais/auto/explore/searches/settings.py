"""The tuning numbers of the independent searches."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Settings:
    """A *round* tempers some populations, or none, and then climbs from their particles and from other starts."""

    populations: int = 8
    particles: int = 64  # in each
    effective_share: float = 0.5  # of those, after each rise in temperature
    first_moves: int = 16  # at each temperature; they double while the searches disagree
    most_temperatures: int = 40
    shortest_step: float = 3e-3  # as a share of the difference between two particles

    climbers: int = 48
    suspects: int = 20  # of the heaviest final draws, from which some of them start
    climbs: int = 6  # at most, for each
    climbers_without_gradient: int = 16
    climbs_without_gradient: int = 4
    first_preconditioner: float = 0.02  # as a share of the first guess's widths
    trusting_climbs: int = 2

    shallow_rounds: int = 2  # of climbs that keep finding new peaks, after which the first pass is in doubt too
    quorum: int = 5  # searches that must have reached one heavy mode, so that another as easy is missed 1 time in 150
    loose_quorum: int = 15  # or that must have reached any, where the mass is spread over many peaks
    same_mass: float = 2  # in log mass: a peak so near the heaviest is heavy
    negligible: float = 12  # in log mass below the heaviest peak: it gets no component
    most_missing: float = 0.005  # of the mass, in modes that one climber alone has reached, or only a late one
    most_modes: int = 200
    uncovered: float = 30  # a fit lacks a peak if a draw there would weigh so many times the average

    first_fit: int = 100_000  # evaluations of the pass that follows the searches; each later one has four times more
    fit_for_each_mode: int = 2000
    least_room: int = 64  # for the components of that fit in few dimensions; a later one has twice as much
    old_share: float = 0.02  # of the earlier components, in a fit that is not refined
    reach_around: float = 2  # times its own width, to which a mode is followed around a circle
    draws_around: int = 500  # for each parameter, that follow it
    most_around: int = 16  # components for that
    least_fit: int = 20_000
    most_fits: int = 3
    least_share: float = 0.02  # of effective draws, in a fit after the first: annealing crosses between modes poorly
    hopeless_share: float = 0.003  # of effective draws, below which a larger mixture is not tried


SETTINGS = Settings()
