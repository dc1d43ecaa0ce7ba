"""Stages for blur, with or without a zoom."""

from dataclasses import replace

from plejax.functional.presets.plain import groups, mixture
from plejax.functional.recipes import Stage

# A higher level lets the data step bring back more detail, and more noise with it.
MIXTURE = Stage(
    mixture(
        rounds=5,
        coupling=0.4,
        feedback=1.6,
        memory=0.88,
        select_from=0.75,
        learn_from=-0.25,
        floor=0.005,
        trust=1.0,
        shrinkage=36.0,
        window=2.5,
    ),
    {1.0: (14, 12), 2.5: (18, 10), 5.0: (22.6, 7.4), 10.0: (29, 10), 50.0: (80, 40), 500.0: (800, 400)},
)
GROUPS = Stage(
    groups(
        rounds=2,
        stride=6,
        group_size=32,
        across=True,
        coupling=0.5,
        feedback=1.3,
        memory=0.88,
        momentum=0.95,
        floor=0.002,
        trust=1.5,
    ),
    {1.0: (8.8, 8.6), 5.0: (12.2, 13.5), 10.0: (14, 16), 50.0: (40, 40), 500.0: (400, 400)},
)
BLURRED_ZOOM = Stage(
    replace(
        MIXTURE.settings,
        coupling=0.08,
        feedback=1.3,
        memory=0.96,
        momentum=0.65,
        selection_noise=1.5,
        select_from=0.6,
        learn_from=-0.1,
        trust=2.0,
        window=2.3,
    ),
    # So weak a coupling holds the data step only at a low level, which real noise therefore ends on.
    {1.0: (15, 7.3), 2.0: (17, 7.3), 5.0: (15, 1.5), 50.0: (50, 4), 500.0: (500, 40)},
)
# A shrunk picture has little to teach a mixture, so this one hardly leaves its start.
BEST_ZOOM = Stage(
    replace(
        BLURRED_ZOOM.settings,
        stride=2,
        symmetric=True,
        coupling=0.15,
        feedback=1.65,
        momentum=0.7,
        memory=1.0,
        select_from=1.0,
        learn_from=-0.15,
        trust=0.0,
        floor=0.003,
        shrinkage=1000.0,
        window=1.6,
    ),
    {1.0: (25, 6), 5.0: (22, 11), 50.0: (80, 35), 500.0: (800, 350)},
)
ZOOM_GROUPS = Stage(
    replace(
        GROUPS.settings,
        rounds=4,
        patch_size=6,
        stride=4,
        group_size=24,
        radius=16,
        feedback=1.75,
        momentum=1.1,
        memory=1.0,
        floor=0.05,
        trust=0.0,
        window=3.0,
    ),
    GROUPS.levels | {1.0: (11, 7), 5.0: (9, 12)},
)
