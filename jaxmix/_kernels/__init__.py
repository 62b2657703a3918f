"""Numerical kernels: arrays in, arrays out.

    closed sums    `terms`, `exact` and `strips` without a bound; `grid` and `tiles` over N itself
    open sums      `transitions` (a step as a map), `step` (its derivatives), `forward`, `smoother`
    their maps     `survivors`, `convolution`, `lattice`
    distances      `sighting`, `breaks`
    effects        `effects`, `field`
    track counts   `crossings`, `banded`, `walk`
    for all        `special`, `curvature`, `draws`, `shapes`

In annotations, `n` is the values of N and `row` is the visits or single animals in any order. An
axis marked `#` may have length one, and then serves all.
"""
