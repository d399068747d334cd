"""The tuning numbers of the annealing."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Settings:
    """A *turn* is one evaluation for every walker. Lengths are in the map's coordinates, where the fit is 1 wide."""

    pairs: int = 16  # of a forward and a reverse run at once; as many chains move at the target meanwhile
    first_round: int = 128  # turns
    most_growth: float = 4  # of a round over the one before it
    kept_draws: int = 256  # of each chain in a round
    fitted_draws: int = 128  # of those, to which the next map is fitted
    sparse_draws: int = 128  # are kept in place of those, with a sparse map
    sparse_width: float = 1.5  # that the target is taken to have in such a map's widest direction, which few draws hide
    judged: int = 16  # coordinates, the slowest, whose ESS is worked out beside that of such a map's globals

    stretches: int = 16  # of the ladder, each with its own step size; no ladder has fewer rungs
    most_sweeps: int = 512  # in a round; a sweep is one passage of the ladder
    gap: float = 2  # between the log weights of the two directions, that the number of rungs aims at

    acceptance: float = 0.93  # of a leapfrog step. A rejection turns the walker back, so it must be rare.
    acceptance_without_gradient: float = 0.5
    friction: float = 0.8  # over the width of the draws in their widest direction
    drift: float = 0.5  # of the level that decides acceptance, in the time in which the momentum fades
    longest_step: float = 1
    shortest_step: float = 1e-4

    witnesses: int = 256  # draws of the first pass
    unseen_gap: float = 3  # in log density, from which a witness lies where the chains do not go
    most_unseen: float = 0.01  # of the mass; beyond it some chains are moved there

    goal_ess: float = 1100  # of every coordinate
    least_ess: float = 400  # below it the run warns
    least_overlap: float = 40  # runs that look like those of the other direction, likewise
    most_rise: float = 3  # of the evidence over the round before, in standard errors, likewise
    fine_error: float = 0.005  # of the log evidence: the goal while the run is short
    fair_error: float = 0.04  # the goal after that
    short_run: int = 400_000  # gradients, or evaluations of a target that has none
    short_dim: int = 310  # beyond which each of those counts for more
    huge_dim: int = 2000  # beyond which a run is content with the next two
    huge_ess: float = 600
    huge_error: float = 0.07

    margin: float = 1.3  # on the length of a round that should reach the goals
    least_growth: float = 1.5  # of a round over the one before, and the most while the evidence still rises
    least_time: float = 2  # of a sweep, in units of the momentum's

    @property
    def walkers(self) -> int:
        return 3 * self.pairs

    @property
    def least_budget(self) -> int:
        """For rounds that fit the map and one that fills the draws."""
        return 10 * self.first_round * self.walkers


SETTINGS = Settings()
