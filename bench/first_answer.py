"""The wait for an answer from `sample`, beside NumPyro's NUTS: in fresh processes, with the imports counted.

NUTS runs four vectorised chains of 1,000 + 1,000 steps, and `sample` has its default budget. Both get the same log
density in float32, and both are timed until the posterior means are in NumPy. The other model is the first with one
more prior term, as after an edit. Exits with 1 if a ratio misses its bound. On a busy machine, `--processor` gives
processor time in place of the clock's.

With `--nested` it times nautilus and dynesty on kidiq instead, with their defaults and a wide box for a prior. With
`--transformed` it gives the processor time of a first call on an easy target: by itself, under `vmap` and under `jit`.
"""

import argparse
import functools
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from typing import Any

POSTERIORS = "kidiq", "eight_schools", "ar5"
BOUNDS = {"First call": 1, "Another model": 1 / 3, "New process": 0.7}
HIERARCHICAL = "surgical", "radon"  # these need the map, and are measured only if they are named
HIERARCHICAL_BOUNDS = 2.5, 1.3, 1.3  # a little above what two cores give, so that a loss shows
WAYS = "`sample`", "`vmap(sample)` over 4 keys", "`jit(sample)`"
KIDIQ_BOX = [-100, -10, 0], [100, 10, 100]


def _nested_means(library: str, log_density: Any, init: Any) -> dict[str, Any]:
    import jax
    import numpy as np
    from jax.flatten_util import ravel_pytree

    (low, high), unflatten = np.array(KIDIQ_BOX), ravel_pytree({k: np.float32(x) for k, x in init.items()})[1]
    compiled = jax.jit(lambda x: log_density(unflatten(x)))
    problem = lambda x: float(compiled(x)), lambda u: low + (high - low) * u
    if library == "dynesty":
        import dynesty

        sampler = dynesty.NestedSampler(*problem, len(low), rstate=np.random.default_rng(0))
        sampler.run_nested(print_progress=False)
        points, log_weights = sampler.results.samples, sampler.results.logwt
    else:
        import nautilus

        sampler = nautilus.Sampler(*problem[::-1], len(low), seed=0)
        sampler.run()
        points, log_weights, _ = sampler.posterior()
    return unflatten(np.average(points, axis=0, weights=np.exp(log_weights - log_weights.max())))


def answer(library: str, name: str, is_edited: bool) -> None:
    """The imports are here, so that each process makes only its own."""
    import jax
    import jax.numpy as jnp
    import numpy as np

    from bench import posteriors

    if name in HIERARCHICAL:
        from bench import hard_problems

        hard = getattr(hard_problems, name)()
        scales = {k: posteriors.POSITIVE for k, low in hard.options["bounds"][0].items() if low == 0}
        model, data, budget = posteriors.Model(lambda _, p: hard.log_density(p), hard.init, scales), {}, 200_000
    else:
        model, data, budget = posteriors.MODELS[name], posteriors.data_of(name), 100_000

    def log_density(p: dict[str, Any]) -> jax.Array:
        edit = sum(jnp.sum(jnp.log1p((leaf / 1e3) ** 2)) for leaf in p.values()) if is_edited else 0
        return model.log_density(data, p) - edit

    if library == "jaxais":
        import jaxais

        means = jaxais.sample(jax.random.key(0), log_density, model.init, bounds=model.ends, budget=budget).mean()
    elif library != "numpyro":
        means = _nested_means(library, log_density, model.init)
    else:
        import numpyro
        from numpyro.distributions import ImproperUniform, constraints

        def program() -> None:
            supports = {k: constraints.positive if k in model.bounds else constraints.real for k in model.init}
            p = {k: numpyro.sample(k, ImproperUniform(supports[k], (), np.shape(x))) for k, x in model.init.items()}
            numpyro.factor("density", log_density(p))

        options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
        chains = numpyro.infer.MCMC(numpyro.infer.NUTS(program), num_warmup=1000, num_samples=1000, **options)
        chains.run(jax.random.key(0))
        means = {k: np.mean(np.asarray(draws), axis=0) for k, draws in chains.get_samples().items()}
    assert all(np.all(np.isfinite(mean)) for mean in means.values())


def transformed(way: str) -> float:
    """The seconds of one of the `WAYS`, without the imports."""
    os.environ["JAXAIS_CACHE"] = "off"
    import jax
    import jax.numpy as jnp

    import jaxais

    def run(key: jax.Array) -> jax.Array:
        return jaxais.sample(key, lambda x: -jnp.sum((x - 1) ** 2 / 2 + x**4 / 10), jnp.zeros(3)).log_evidence

    keys, began = jax.random.split(jax.random.key(0), 4), time.process_time()
    function, argument = dict(zip(WAYS, [(run, keys[0]), (jax.vmap(run), keys), (jax.jit(run), keys[0])], strict=True))[
        way
    ]
    function(argument).block_until_ready()
    return time.process_time() - began


def seconds(library: str, name: str, edits: list[bool], cache: str, by_processor: bool = False) -> list[float]:
    """Of each model in turn, in one new process. The first includes starting it."""
    command = [sys.executable, "-m", "bench.first_answer", name, "--child", json.dumps([library, edits])]
    began, environment = time.time(), os.environ | {"JAXAIS_CACHE": cache, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    ends = [json.loads(line)[by_processor] for line in subprocess.check_output(command, env=environment).splitlines()]
    return [end - start for start, end in zip([0 if by_processor else began, *ends], ends, strict=False)]


def measure(names: list[str], repeats: int, by_processor: bool) -> bool:
    import numpy as np

    from bench import timing

    timing.header("Posterior", *(f"{case}: ours, NumPyro's, ratio" for case in BOUNDS))
    holds = True
    for name in names:
        ours, theirs = [], []
        for _ in range(repeats):
            with tempfile.TemporaryDirectory() as cache:
                timed = functools.partial(seconds, name=name, cache=cache, by_processor=by_processor)
                ours.append(timed("jaxais", edits=[False, True]) + timed("jaxais", edits=[True]))
                first, second = timed("numpyro", edits=[False, True])
                theirs.append([first, second, first])  # it keeps no cache
        ratios = np.median(np.divide(ours, theirs), axis=0)
        cells = zip(np.median(ours, axis=0), np.median(theirs, axis=0), ratios, strict=True)
        timing.row([name, *("{:.1f} s, {:.1f} s, {:.2f}".format(*cell) for cell in cells)])
        holds &= bool(np.all(ratios <= (HIERARCHICAL_BOUNDS if name in HIERARCHICAL else list(BOUNDS.values()))))
    return holds


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(POSTERIORS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--processor", action="store_true")
    parser.add_argument("--nested", action="store_true")
    parser.add_argument("--transformed", action="store_true")
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        library, edits = arguments.child
        for is_edited in edits:
            answer(library, arguments.names[0], is_edited)
            print([time.time(), time.process_time()], flush=True)
        return 0
    if arguments.transformed:
        for way in WAYS:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(f"{way}: {pool.apply(transformed, (way,)):.1f} s", flush=True)
        return 0
    from bench import posteriors

    if not posteriors.FOLDER.exists():
        parser.error(f"the data are not in {posteriors.FOLDER}")
    if arguments.nested:
        for library in "dynesty", "nautilus":
            first, second = seconds(library, "kidiq", [False, True], "off")
            print(f"{library}: {first:.1f} s for the first call, and {second:.1f} s for another model")
        return 0
    return int(not measure(arguments.names, arguments.repeats, arguments.processor))


if __name__ == "__main__":
    sys.exit(main())
