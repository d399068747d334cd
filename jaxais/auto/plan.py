"""How a budget is divided. Everything here is a size, fixed before the run."""

import dataclasses
from fractions import Fraction

SCRAMBLINGS = 16  # independent repetitions of the final stage; their scatter is the error bar
MOVES_PER_STAGE = 3
TURNS_PER_ROUND = 60  # of the Markov chains that train the map
FEW_DIMENSIONS = 20
CLIMB_STEPS = 22  # of L-BFGS at most, between two measurements of the curvature

FIRST_BUDGET, CAP = 100_000, 10_000_000  # of a run that was given no budget: for its first pass, and in all
SPARSE_DIM = 500  # beyond it a run that can do so anneals from a sparse map
MOST_DENSE_DIM = 2000  # of any other run

_MIN_BUDGET, _MIN_BUDGET_PER_DIM = 2000, 200
_MIN_MAPPING_BUDGET = 40_000
_MOST_STARTS, _MOST_CLIMBS = 40, 12
_MOST_MIXED_DIM, _MOST_SEARCHED_DIM = 128, 256
_MOST_RECORDED, _RECORDED_PER_DIM = 12_000, 16  # draws in a round of the chains
_MOST_INNER_PROBES, _AMPLE_BUDGET = 2000, 50_000  # below that budget, the fit needs the evaluations more
_WIDEST = 23  # so that the probes fill about one batch of the annealing
_MAX_CHUNK, _MAX_STOPPING_CHUNK = 1 << 15, 1 << 12


@dataclasses.dataclass(frozen=True)
class Shares:
    """The most that each part may spend."""

    learning: Fraction = Fraction(2, 5)  # of the budget: all before the final draws
    mapping: Fraction = Fraction(13, 20)  # the same, in a run that needs the map
    before_patching: Fraction = Fraction(23, 40)  # in place of that, if patching may follow
    patching: Fraction = Fraction(7, 10)  # with that
    of_an_event: Fraction = Fraction(11, 20)  # all before the final draws of a rare event
    map_round: Fraction = Fraction(1, 40)  # of the budget: one round of the map's chains
    tempering: Fraction = Fraction(2, 5)  # of the learning
    climbing: Fraction = Fraction(1, 4)  # of the learning
    one_climb: Fraction = Fraction(1, 25)  # of the learning, for all the starts together
    particles: Fraction = Fraction(1, 120)  # of the learning: one move of each
    mixture_round: Fraction = Fraction(1, 28)  # of the learning


SHARES = Shares()


def minimum_budget(dim: int) -> int:
    return max(_MIN_BUDGET, _MIN_BUDGET_PER_DIM * dim)


def cost_of_a_climb(dim: int, has_gradient: bool) -> int:
    """The most evaluations for one start."""
    return (CLIMB_STEPS + 2 * (dim + 1)) * (1 if has_gradient else 2 * dim + 1)


def probed(dim: int) -> int:
    """How many of the coordinates. A flat one is among the widest."""
    return dim if dim <= SPARSE_DIM else _WIDEST


def probes(budget: int, dim: int) -> int:
    """Far out along each coordinate, and in few dimensions, near the centres too."""
    inner = min(budget // (50 if budget >= _AMPLE_BUDGET else 100), _MOST_INNER_PROBES)
    return 2 * probed(dim) + 1 + (inner if dim <= FEW_DIMENSIONS else 0)


def final_sizes(draws: int, slots: int, *, may_stop: bool) -> tuple[int, int]:
    """A number of chunks, which is a power of two, and the draws of each scrambling in one."""
    chunks = 16
    while chunks > 1 and draws // (chunks * SCRAMBLINGS) < 8 * slots:
        chunks //= 2
    while draws // chunks > (_MAX_STOPPING_CHUNK if may_stop else _MAX_CHUNK):
        chunks *= 2
    return chunks, draws // (chunks * SCRAMBLINGS)


@dataclasses.dataclass(frozen=True)
class Plan:
    """The optimiser and the tempering stop when they are done; what they leave goes to more rounds of fitting."""

    starts: int  # of the optimiser; none if it cannot be afforded
    climbs: int  # at most, each of CLIMB_STEPS and a curvature
    particles: int
    stages: int  # at most
    slots: int  # the tempered particles have half as many components, and a final chunk has draws enough for so many
    room: int  # for the components of the fit
    round_draws: int
    learning: int  # evaluations before the final stage, at most
    final: int
    has_gradient: bool
    budget: int
    chains: int  # that train the map; none if it cannot be afforded
    mapping: int  # evaluations before the final stage, at most, in a run that needs the map
    patching: int = 0  # the same, if the map then needs patches; zero in too many dimensions for those
    is_rare: bool = False  # whether the target is a rare event
    least_share: float = 0.1  # of the final draws, that must be effective
    is_sparse: bool = False  # whether it fits one Gaussian of independent coordinates, and anneals from there

    @property
    def fits_a_mixture(self) -> bool:
        return self.room > 1

    @classmethod
    def of(
        cls,
        budget: int,
        dim: int,
        *,
        has_gradient: bool,
        may_stop: bool,
        needs_mixture: bool = False,
        has_scale: bool = False,
    ) -> "Plan":
        """A run that `may_stop` at a tolerance takes small steps, and more of them if it has to.

        In very many dimensions a mixture is too costly to fit, and the map has all the budget for learning. Only
        the mixture's stages look for modes, so a user who hints at several by giving a scale gets them in more.
        """
        chains = max(min(int(budget * SHARES.map_round), _MOST_RECORDED), _RECORDED_PER_DIM * dim) // TURNS_PER_ROUND
        mapping = int(budget * SHARES.mapping) - probes(budget, dim)
        is_large = dim > (_MOST_SEARCHED_DIM if has_scale else _MOST_MIXED_DIM)
        if is_large and has_gradient and not needs_mixture and budget >= _MIN_MAPPING_BUDGET:
            sizes = {"learning": mapping, "mapping": mapping, "final": int(budget * (1 - SHARES.mapping))}
            return cls.only_final(budget, 1).replace(has_gradient=True, chains=chains, **sizes)
        learning = min(int(budget * SHARES.learning), 200_000 + 20_000 * dim)
        size = min(learning, max(8000, 1500 * dim)) if may_stop else learning
        climb_cost = cost_of_a_climb(dim, has_gradient)
        affordable = learning * SHARES.climbing // climb_cost
        starts = min(max(learning * SHARES.one_climb // climb_cost, 2), _MOST_STARTS) if affordable >= 4 else 0
        particles = max(int(size * SHARES.particles), min(size // 40, 200), 40)
        return cls(
            starts=starts,
            climbs=min(affordable // starts, _MOST_CLIMBS) if starts else 0,
            particles=particles,
            stages=(learning * SHARES.tempering // particles - 1) // MOVES_PER_STAGE,
            slots=32 if dim <= FEW_DIMENSIONS and size >= 20_000 else 16,
            room=32 if dim <= FEW_DIMENSIONS and size >= 12_000 else 16,
            round_draws=max(int(size * SHARES.mixture_round), min(size // 16, 400)),
            learning=learning - probes(budget, dim),
            final=budget - learning,
            has_gradient=has_gradient,
            budget=budget,
            chains=chains if dim > 2 and budget >= _MIN_MAPPING_BUDGET else 0,
            mapping=int(budget * SHARES.before_patching) if dim <= FEW_DIMENSIONS else mapping,
            patching=int(budget * SHARES.patching) if dim <= FEW_DIMENSIONS else 0,
        )

    @classmethod
    def of_an_event(cls, budget: int, dim: int, *, may_stop: bool) -> "Plan":
        """`particles` are the draws of each of the two searches in a round. They take `stages` rounds or more."""
        learning = min(int(budget * SHARES.of_an_event), max(20_000, 500 * dim) if may_stop else 200_000 + 2000 * dim)
        is_small = learning < 5000
        rounds, refines = 4 if is_small else 9, dim <= FEW_DIMENSIONS and not is_small
        room = 16 if is_small or dim > _MOST_SEARCHED_DIM else 64 if refines else 32
        return cls.only_final(budget, room // 2).replace(
            particles=learning // (2 * (2 * rounds + 2 if refines else 6 if is_small else rounds + 4)),
            stages=rounds,
            room=room,
            round_draws=learning // 20 if refines else 0,
            learning=learning,
            final=budget - learning,
            is_rare=True,
            least_share=0.01,  # many draws must fall outside the event to cover its edge
        )

    @classmethod
    def sparse(cls, budget: int) -> "Plan":
        return cls.only_final(budget, 1).replace(has_gradient=True, mapping=FIRST_BUDGET, is_sparse=True)

    def replace(self, **changes: float) -> "Plan":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    @classmethod
    def only_final(cls, budget: int, slots: int) -> "Plan":
        """For new draws from a mixture that is already fitted."""
        return cls(0, 0, 0, 0, slots, slots, 0, 0, final=budget, has_gradient=False, budget=budget, chains=0, mapping=0)
