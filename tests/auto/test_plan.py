import itertools

import jax
import numpy as np
import pytest

import jaxais
from jaxais.auto import plan
from jaxais.auto.arguments import Arguments
from tests.helpers import gaussian


@pytest.mark.parametrize("dim", [1, 2, 7, 20, 21, 100, 1000])
def test_no_plan_can_exceed_its_budget_or_starve_a_stage(dim):
    budgets = (plan.minimum_budget(dim) * np.geomspace(1, 5000, 60)).astype(int).tolist()
    for budget, has_gradient, may_stop in itertools.product(budgets, [True, False], [True, False]):
        sizes = plan.Plan.of(budget, dim, has_gradient=has_gradient, may_stop=may_stop)
        chunks, draws = plan.final_sizes(sizes.final, sizes.slots, may_stop=may_stop)
        if sizes.chains:  # the map gets a round or more, and leaves a chunk or more
            first = sizes.learning + 2 * plan.probed(dim) + 1 if sizes.fits_a_mixture else 0
            assert first + sizes.chains * (plan.TURNS_PER_ROUND + 1) <= sizes.mapping
            assert max(sizes.mapping, sizes.patching) + 2 * plan.probed(dim) + 1 + plan.SCRAMBLINGS * draws <= budget
        if not sizes.fits_a_mixture:
            continue
        climbing = sizes.starts * sizes.climbs * (plan.CLIMB_STEPS + 2 * dim + 2) * (1 if has_gradient else 2 * dim + 1)
        tempering = sizes.particles * (1 + sizes.stages * plan.MOVES_PER_STAGE)
        assert climbing + tempering + 4 * sizes.round_draws <= sizes.learning
        assert sizes.learning + 2 * plan.probed(dim) + 1 + chunks * plan.SCRAMBLINGS * draws <= budget
        assert min(draws, sizes.round_draws) >= 2 * sizes.room + 2
        assert sizes.stages >= 2
        assert sizes.starts == 0 or (2 <= sizes.starts <= sizes.particles and sizes.climbs >= 2)


@pytest.mark.devices(2)
def test_sample_traces_inside_shard_map_and_keeps_float32(key):
    mesh, spec = jax.make_mesh((2,), ("runs",), (jax.sharding.AxisType.Auto,)), jax.P("runs")

    @jax.shard_map(mesh=mesh, in_specs=spec, out_specs=spec)
    def means(keys):
        return jaxais.sample(keys[0], gaussian, np.zeros(2, np.float32), bounds=(-9, 9), scale=2).mean()[None]

    found = jax.eval_shape(means, jax.random.split(key))
    assert (found.shape, found.dtype) == ((2, 2), np.float32)


def test_a_scale_keeps_the_search_for_modes_in_more_dimensions():
    def searches(dim, scale):
        given = Arguments.of(np.zeros(dim), 400_000, None, scale, None, None)
        return given.start(jax.random.key(0), has_gradient=True).plan.starts > 0

    assert searches(128, None) and not searches(129, None)
    assert searches(256, 3.0) and not searches(257, 3.0)
