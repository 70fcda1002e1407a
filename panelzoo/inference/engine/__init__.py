"""One sampler for any graph that declares a population of households or members.

`graph` restates the graph's own density in coordinates that are nearly standard normal: `recentring` for the units,
and `warps` for the population. `chain` moves in those with the `integrator`, and `adaptation` tunes them in warm-up.
"""
