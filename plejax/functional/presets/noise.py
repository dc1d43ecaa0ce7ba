"""Stages for noise and compression."""

from dataclasses import replace

from plejax.functional.presets.plain import groups, mixture
from plejax.functional.recipes import Recipe, Stage
from plejax.solvers import Refinement


def _in_proportion(
    first: float, last: float, strong: tuple[float, float] | None = None
) -> dict[float, tuple[float, float]]:
    """Levels as shares of sigma; `strong` ones where noise sets the scale, as it does at a sigma near 40."""
    usual = first, last
    shares = {0.0: usual} | ({28.0: usual, 38.0: strong, 1e6: strong} if strong else {1e6: usual})
    return {sigma: (pair[0] * sigma, pair[1] * sigma) for sigma, pair in shares.items()}


# Covariances are learned from the denoised image, and a little of the data is put back each round.
MIXTURE = Stage(
    mixture(
        rounds=3,
        steps=1,
        coupling=0.01,
        feedback=0.0,
        selection_noise=0.7,
        select_from=0.6,
        learn_from=0.1,
        floor=0.002,
        shrinkage=5.0,
        trust=1.3,
        window=2.5,
    ),
    _in_proportion(1, 1),
)
GROUPS = Stage(
    groups(
        rounds=3,
        steps=1,
        stride=8,
        radius=10,
        group_size=32,
        across=True,
        coupling=0.34,
        feedback=0.0,
        floor=0.002,
        trust=1.0,
        window=8.0,
    ),
    _in_proportion(0.55, 0.385),
)
# Two rounds of each match three, if the first leaves some noise and groups learn with it subtracted.
# That holds for white noise only: on phones' noise it costs 0.1 dB.
BRIEF = Stage(
    replace(
        MIXTURE.settings,
        rounds=2,
        symmetric=True,
        selection_noise=0.8,
        learn_from=0.02,
        floor=0.0003,
        shrinkage=3.5,
        trust=1.45,
        adaptation=-0.29,
    ),
    _in_proportion(0.73, 0.92, strong=(0.91, 0.92)),
)
BRIEF_COLOUR = Stage(
    replace(BRIEF.settings, learn_from=-0.04, window=1.9, adaptation=-0.12),
    _in_proportion(0.58, 1.14),
)
BRIEF_GROUPS = Stage(
    replace(
        GROUPS.settings,
        rounds=2,
        coupling=0.6,
        select_from=0.6,
        learn_from=-0.21,
        floor=0.0,
        trust=1.3,
        window=2.3,
        centring=0.14,
        ranking=0.42,
    ),
    _in_proportion(0.75, 0.53, strong=(0.8, 0.56)),
)
DENSE_GROUPS = Stage(
    replace(GROUPS.settings, rounds=4, stride=4, radius=16, momentum=0.1, select_from=0.6, learn_from=0.04),
    _in_proportion(0.35, 0.385),
)


# Groups of the noisy patches themselves, whose weak directions are dropped as in WNNM (Gu et al. 2014).
LOW_RANK = Stage(
    groups(
        rounds=4,
        steps=1,
        patch_size=7,
        stride=6,
        radius=24,
        group_size=64,
        coupling=0.69,
        feedback=0.0,
        momentum=0.36,
        floor=0.0,
        select_from=0.7,
        learn_from=0.955,
        sharpening=0.78,
        centring=0.16,
        trust=0.97,
        ranking=0.1,
    ),
    _in_proportion(0.594, 0.262),
)
RIDGE = Stage(
    groups(
        rounds=4,
        steps=1,
        patch_size=6,
        stride=5,
        radius=24,
        group_size=32,
        across=True,
        coupling=0.94,
        feedback=0.0,
        momentum=0.24,
        floor=0.0,
        select_from=0.3,
        learn_from=0.046,
        sharpening=0.26,
        centring=0.54,
        trust=0.78,
        ranking=0.77,
        window=1.94,
        adaptation=0.35,
        blend=0.24,
    ),
    _in_proportion(1.0, 0.37),
)
START = Stage(
    replace(MIXTURE.settings, symmetric=True, window=1.7, trust=0.88, shrinkage=3.2),
    _in_proportion(0.85, 0.91),
)
WHITENED = MIXTURE.changed(selection_noise=0.9, learn_from=0.0, shrinkage=30.0, trust=0.0)
WHITENED_GROUPS = Stage(replace(GROUPS.settings, coupling=0.48), _in_proportion(0.55, 0.33))
# A last round across pixels sees the ties between channels, which rounds across patches do not.
WHITENED_COLOUR_GROUPS = (
    WHITENED_GROUPS.changed(stride=5, radius=16, group_size=48, blend=0.2),
    Stage(
        replace(
            WHITENED_GROUPS.settings,
            rounds=1,
            patch_size=5,
            stride=5,
            radius=16,
            group_size=96,
            across=False,
            coupling=0.01,
            blend=0.6,
        ),
        _in_proportion(1, 1),
    ),
)
# The weights of principal spectra have little noise for their detail, so only small patches help.
SPECTRA = Recipe(
    4,
    16,
    WHITENED,
    (
        WHITENED_GROUPS.changed(patch_size=5, stride=4, group_size=24),
        WHITENED_COLOUR_GROUPS[1].changed(patch_size=3, stride=3, blend=0.4),
    ),
)
LOW_RANK_SPECTRA = (
    LOW_RANK.changed(rounds=3, patch_size=3, stride=3, radius=12),
    RIDGE.changed(rounds=2, patch_size=4, stride=4, radius=12),
)
# Small groups follow fine detail and large ones texture; half of each beats either.
SMALL_GROUPS = DENSE_GROUPS.changed(rounds=2, patch_size=6, group_size=24, blend=0.5)


def _deblocking(*rounds: tuple[float, int, int]) -> tuple[Stage[Refinement], ...]:
    """Rounds of (share of sigma, patch size, stride), each of which starts from the last one alone."""
    return tuple(
        Stage(
            replace(GROUPS.settings, rounds=1, patch_size=size, stride=stride, group_size=4 * size),
            _in_proportion(share, share),
        )
        for share, size, stride in rounds
    )


# Compression. No stride is 8, which would meet every block in the same place.
DEBLOCKING = _deblocking((0.7, 8, 7), (0.56, 6, 5), (0.42, 8, 7), (0.35, 6, 5))
DENSE_DEBLOCKING = _deblocking((0.7, 8, 5), (0.56, 6, 3), (0.42, 8, 5), (0.35, 6, 3), (0.25, 8, 5))
