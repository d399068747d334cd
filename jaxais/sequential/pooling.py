"""Independent runs of a filter over one series, as one filter that has all their particles."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxais.core.marks import Marked
from jaxais.core.tally import Counter
from jaxais.estimates import circular, repeats
from jaxais.estimates.sums import Sum
from jaxais.sequential.families import Families


def one_by_one(batches: list[Any]) -> list[Any]:
    """The runs in a list of results, which must be alike enough to pool."""
    flat = [batch.with_one_axis() for batch in batches]
    runs = [jax.tree.map(operator.itemgetter(n), batch) for batch in flat for n in range(*batch.batch_shape)]
    if any(run.state._families is None for run in runs):
        raise TypeError(
            "results must have standard errors, which conditional_filter and the first release do not give."
        )
    if len(kinds := {f"{len(run.ess)} steps of {run._steps.layout} in {run.ess.dtype}" for run in runs}) > 1:
        raise ValueError(f"results must be of one series and one state, but have {' and '.join(sorted(kinds))}.")
    return runs


@jax.jit
def pooled(runs: list[Any], origins: Array | None) -> Any:
    """After each step, a run counts by its likelihood so far times its number of particles. A repeat counts once."""
    states, sizes = [run.state for run in runs], [len(run.log_weights) for run in runs]
    starts, tables = [sum(sizes[:n]) for n in range(len(runs))], jnp.stack([run._steps._numbers for run in runs])
    counts = jnp.asarray(sizes, tables.dtype)
    digests = jax.vmap(repeats.digest)(tables) if origins is None else origins
    counts = jnp.where(repeats.are_repeats(digests, counts), 0, counts)
    even = counts / jnp.sum(counts)
    # Only the differences between the runs are summed, so that a long series loses no digits.
    best = jnp.max(tables[..., 1], axis=0)
    levels = jnp.log(even)[:, None] + jnp.cumsum(tables[..., 1] - jnp.where(best > -jnp.inf, best, 0), axis=1)
    totals = jax.nn.logsumexp(levels, axis=0)
    log_shares = jnp.where(totals > -jnp.inf, levels - totals, -jnp.inf)
    increments = jnp.where(totals > -jnp.inf, best + jnp.diff(totals, prepend=0), -jnp.inf)
    numbers = _table(tables, jnp.exp(log_shares), increments, Marked.of(runs[0]._steps.layout))

    def joined(parts: list[Any], axis: int) -> Any:
        if any(part is None for part in parts):
            return None
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis), *parts)

    def weighed(log_weights: list[Any], log_shares: Array) -> Any:
        """Relative to the largest, from each run's own."""
        if any(own is None for own in log_weights):
            return None
        scaled = [
            jax.nn.log_softmax(own) + share[..., None] for own, share in zip(log_weights, log_shares, strict=True)
        ]
        whole = jnp.nan_to_num(jnp.concatenate(scaled, -1), nan=-jnp.inf, neginf=-jnp.inf)
        return jnp.where(whole > -jnp.inf, whole - jax.lax.stop_gradient(whole.max(-1, keepdims=True)), -jnp.inf)

    def moved(indices: list[Any]) -> list[Any]:
        return [None if own is None else own + start for own, start in zip(indices, starts, strict=True)]

    log_weights, shares = (
        weighed([state._log_weights for state in states], log_shares[:, -1]),
        jnp.exp(log_shares[:, -1]),
    )
    total, is_alive = jnp.sum(jnp.exp(log_weights)), totals[-1] > -jnp.inf
    log_evidence = jax.nn.logsumexp(jnp.stack([run.log_evidence for run in runs]), b=even)
    within = _averaged(shares**2, jnp.stack([jnp.stack([r.log_evidence_se**2, r.state._families.floor]) for r in runs]))
    variance, labels = jnp.maximum(within[0], jnp.sum((shares - even) ** 2)), [s._families.labels for s in states]
    floor = within[1] + 1 / sum(sizes) - 1 / jnp.sum(counts)  # the empty particles of a repeat are not unevenness
    state = states[0].replace(
        particles=joined([state.particles for state in states], 0),
        failed_at=jnp.where(is_alive, -1, jnp.max(jnp.stack([state.failed_at for state in states]))),
        _log_weights=log_weights,
        _total=total,
        _ess=numbers[-1, 0],
        _logs=Sum.of(jnp.stack([log_evidence - jnp.log(total / sum(sizes)), log_evidence])),
        _faults=sum((state._faults for state in states), Counter.zero(2)),
        _first=joined([state._first for state in states], 0),
        _families=Families.with_variance(joined(moved(labels), 1), log_weights, variance, floor),
    )
    records = [run._steps for run in runs]
    steps = records[0].replace(
        _numbers=numbers,
        _particles=joined([record._particles for record in records], 1),
        _ancestors=joined(moved([record._ancestors for record in records]), 1),
        _log_weights=weighed([record._log_weights for record in records], log_shares),
    )
    has_varied = any(run._sizes is not None for run in runs)
    return runs[0].replace(
        state=state, _steps=steps, _sizes=sum(run.num_particles for run in runs) if has_varied else None
    )


def _averaged(shares: Array, values: Array) -> Array:
    """Over the runs. One that has failed has no share, and NaN for its values."""
    return jnp.sum(jnp.where(shares[..., None] > 0, shares[..., None] * values, 0), axis=0)


def _table(tables: Array, shares: Array, increments: Array, layout: Marked) -> Array:
    """The numbers of a `FilterStep` for each step, from the runs' own."""
    means, stds = jnp.split(tables[..., 3:], 2, axis=-1)
    if layout.circles:

        def unwrapped(means: Array, shares: Array) -> Array:
            return circular.unwrapped(means, layout, lambda _, values: _averaged(shares, values))

        means = jax.vmap(unwrapped, 1, 1)(means, shares)
    mean, concentration = _averaged(shares, means), _averaged(shares**2, 1 / tables[..., :1])[:, 0]
    moments = jnp.concatenate([mean, jnp.sqrt(_averaged(shares, stds**2 + (means - mean) ** 2))], axis=1)
    scalars = [jnp.where(concentration > 0, 1 / concentration, 0), increments, jnp.max(tables[..., 2], axis=0)]
    return jnp.concatenate(
        [jnp.stack(scalars, axis=1), jnp.where(concentration[:, None] > 0, moments, jnp.nan)], axis=1
    )
