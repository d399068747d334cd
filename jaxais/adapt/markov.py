"""The rules of layered adaptive importance sampling in which random walks carry the means."""

from jax import Array

from jaxais.adapt.base import Adaptation, Relocation
from jaxais.adapt.driven import driven
from jaxais.adapt.state import Batch, State
from jaxais.core import checks
from jaxais.core.module import PyTree, static
from jaxais.core.target import Target
from jaxais.mcmc import metropolis
from jaxais.mcmc.kernel import Kernel
from jaxais.mcmc.population import MOVES, Chains


class _Markov(Relocation):
    step_size: PyTree
    move: str = static()

    def init(self, key: Array, target: Target, state: State) -> State:
        centres = super().init(key, target, state).proposals.centres
        step_size = target.layout.broadcast("step_size", self.step_size, len(centres)).astype(centres.dtype)
        move, chains, tally = MOVES[self.move].start(target, centres, step_size, state.tally)
        return state.replace(memory=(move, chains), tally=tally)

    def before(self, key: Array, target: Target, state: State) -> State:
        move, chains = state.memory
        chains, tally = move(key, target, chains, state.tally)
        return state.replace(proposals=state.proposals.moved_to(chains.points), memory=(move, chains), tally=tally)


class Recycling(Relocation):
    """The rule of `recycling_lais`: each proposal's first draw is the candidate of its random walk."""

    def init(self, key: Array, target: Target, state: State) -> State:
        chains, tally = Chains.at(target, super().init(key, target, state).proposals.centres, state.tally)
        return state.replace(memory=chains, tally=tally)

    def after(self, key: Array, target: Target, state: State, batch: Batch) -> State:
        old, new = state.memory, Chains(batch.points[0], batch.log_target[0])
        log_ratio = new.log_target - old.log_target + state.proposals.log_hastings(new.points)
        chains = metropolis.accept(key, log_ratio, new, old)
        return state.replace(proposals=state.proposals.moved_to(chains.points), memory=chains)


def markov(*, step_size: PyTree = None, move: str = "parallel", kernel: Kernel | None = None) -> Adaptation:
    """The rule of the layered samplers: before each step, move the proposals' means by one step of a Markov chain.

    The chains leave the target invariant. Give either `step_size`, with a `move` if you like, or a `kernel`.

    Args:
        step_size: the standard deviation of the chains' candidates, which the paper calls λ. It broadcasts against the
            means, as the `scale` of a `Gaussian` does.
        move: how the N means move. With "parallel", they are N independent random walks. With "block", one walk moves
            them all at once, which is rarely accepted unless N is small. With "gibbs", they are N consecutive states of
            a single walk. "sample" is sample Metropolis-Hastings, in which each step draws one candidate around the
            mean of the start, and that candidate may replace one of the means.
        kernel: any Markov kernel that has been given its step size, such as `hmc(step_size=0.2)`. If it has a
            `log_density` of its own, the chains follow that, and the draws are still weighed against the target.
    """
    if (step_size is None) == (kernel is None) or (kernel is not None and move != "parallel"):
        raise TypeError("markov needs either step_size, with a move if you like, or kernel, and not both.")
    if kernel is not None:
        return driven(kernel)
    return _Markov(checks.positive("step_size", step_size), checks.one_of("move", move, MOVES))
