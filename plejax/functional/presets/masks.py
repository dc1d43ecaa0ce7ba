"""Stages for missing pixels, whether scattered or periodic."""

import math
from dataclasses import replace

from plejax.functional.presets.plain import groups, mixture
from plejax.functional.recipes import Stage
from plejax.solvers import MapEM, Splitting

# The fewer pixels are known, the higher the noise levels: they set how far an estimate can move.
MIXTURE = Stage(Splitting(), {0.05: (45, 9), 0.2: (27, 4.8), 0.3: (21, 3.7), 0.5: (15, 2.6), 0.8: (11, 1.9)})
COLOUR = Stage(
    mixture(
        stride=2,
        symmetric=True,
        feedback=1.45,
        momentum=0.56,
        selection_noise=1.5,
        select_from=2.0,
        learn_from=0.2,
        floor=0.035,
        shrinkage=18.0,
        window=2.5,
        trust=1.07,
        adaptation=0.31,
        emphasis=-0.4,
    ),
    {0.05: (36, 8.2), 0.2: (17.4, 4.3), 0.3: (13.4, 2.8), 0.5: (9.2, 1.56), 0.8: (6.2, 0.97)},
)
# With few steps, a large multiplier step that is soon forgotten gets furthest.
FAST = Stage(
    mixture(
        rounds=3,
        feedback=1.6,
        memory=0.72,
        momentum=0.6,
        selection_noise=1.1,
        select_from=1.4,
        learn_from=0.2,
        shrinkage=45.0,
        window=1.7,
        emphasis=0.5,
        trust=0.4,
    ),
    {0.05: (40, 20), 0.2: (21, 13), 0.5: (11.7, 9), 0.8: (8.6, 7.4)},
)
GROUPS = Stage(
    groups(
        rounds=9,
        steps=4,
        stride=7,
        feedback=1.6,
        momentum=0.75,
        select_from=0.2,
        learn_from=0.1,
        floor=0.01,
        trust=2.0,
        window=2.0,
    ),
    {0.05: (14, 13), 0.2: (9.2, 9.2), 0.5: (6.4, 7), 0.8: (5.3, 6.1)},
)
# The start for groups in colour.
COLOUR_START = Stage(
    mixture(
        rounds=14,
        stride=2,
        feedback=1.05,
        momentum=0.6,
        selection_noise=1.5,
        select_from=2.0,
        learn_from=0.25,
        shrinkage=66.0,
        window=2.5,
    ),
    {0.05: (42, 9), 0.2: (24, 5), 0.3: (18, 3.5), 0.5: (13, 2.2), 0.8: (9.5, 1.4)},
)
COLOUR_GROUPS = Stage(
    replace(
        GROUPS.settings,
        rounds=6,
        patch_size=5,
        stride=5,
        group_size=64,
        learn_from=0.0,
        floor=0.0045,
        trust=1.0,
        window=1.7,
        blend=0.2,
    ),
    {0.05: (16, 16), 0.2: (10.3, 11.7), 0.5: (6.2, 6.5), 0.8: (4.7, 4.8)},
)
COLOUR_ACROSS = Stage(
    replace(COLOUR_GROUPS.settings, rounds=2, patch_size=6, group_size=24, across=True, blend=0.6),
    {0.05: (9, 9), 0.2: (5.9, 6.2), 0.5: (3.5, 3.5), 0.8: (2.7, 2.6)},
)

# Periodic masks. Learning from one's own aliases does harm, so it is brief and strongly shrunk.
PERIODIC = MapEM(
    iterations=2,
    rule="marginal",
    centred=True,
    learn_from_average=True,
    epsilon=6.0,
    shrinkage=500.0,
    window=2.5,
)
PERIODIC_GROUPS = Stage(
    groups(
        rounds=2,
        steps=3,
        stride=5,
        group_size=24,
        across=True,
        feedback=1.6,
        momentum=0.9,
        select_from=0.75,
        floor=0.01,
        trust=1.0,
        window=2.0,
        blend=0.15,
    ),
    {0.0: (6.7, 8)},
)
PERIODIC_SMALL_GROUPS = PERIODIC_GROUPS.changed(patch_size=6, group_size=40, across=False, blend=0.5)
# In gray, and in a mosaic, it pays to learn a little more and to count sure values most.
WEIGHTED = replace(PERIODIC, epsilon=1.5, shrinkage=140.0, window=1.5, trust=0.93)
GRAY_PERIODIC_GROUPS = (
    Stage(
        replace(
            PERIODIC_GROUPS.settings,
            stride=4,
            momentum=1.0,
            select_from=1.0,
            floor=0.001,
            trust=0.0,
            centring=1.0,
            blend=0.35,
        ),
        {0.0: (10.6, 8.7)},
    ),
    Stage(
        groups(
            rounds=2,
            steps=3,
            patch_size=6,
            stride=5,
            group_size=40,
            momentum=0.66,
            feedback=2.2,
            floor=0.0007,
            trust=1.5,
            blend=0.24,
        ),
        {0.0: (7.0, 5.3)},
    ),
)
# A mosaic hides far less than a zoom's grid does, so its mixture can learn freely.
MOSAIC = replace(PERIODIC, epsilon=0.7, shrinkage=35.0, window=math.inf, trust=2.1)
MOSAIC_GROUPS = Stage(
    replace(
        PERIODIC_GROUPS.settings,
        momentum=0.0,
        feedback=2.5,
        floor=0.002,
        window=1.44,
        trust=1.4,
        centring=1.0,
        ranking=0.75,
        blend=0.4,
    ),
    {0.0: (9.1, 6.9)},
)
MOSAIC_SMALL_GROUPS = Stage(
    replace(
        PERIODIC_SMALL_GROUPS.settings,
        patch_size=5,
        momentum=0.7,
        feedback=2.1,
        floor=0.08,
        window=math.inf,
        trust=0.0,
        blend=0.0,
    ),
    {0.0: (9.0, 5.4)},
)
