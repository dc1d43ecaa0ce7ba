"""`python -m experiments.manual [NAME ...]`."""

from pathlib import Path

import click

from experiments.manual import jobs, research
from experiments.manual.drawing import compact

ROOT = Path(__file__).parents[2]
PICTURES = {
    draw.__name__.replace("_", "-"): draw
    for draw in (
        jobs.restore,
        jobs.denoise,
        jobs.known_blur,
        jobs.unknown_blur,
        jobs.zoom,
        jobs.inpaint,
        jobs.removal,
        jobs.raw,
        jobs.merge,
        jobs.volume,
        jobs.solve,
        research.iterations,
        research.convergence,
        research.sweep,
        research.estimators,
        research.operator_and_prior,
    )
}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(PICTURES)))
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default=ROOT / "docs/images/gallery",
    help="Default: docs/images/gallery.",
)
def main(names: tuple[str, ...], out: Path) -> None:
    """Draw the named pictures of the manual's gallery, or all of them."""
    out.mkdir(parents=True, exist_ok=True)
    for name in names or PICTURES:
        PICTURES[name](path := out / f"{name}.png")
        compact(path)
        click.echo(f"Wrote {path}")


if __name__ == "__main__":
    main()
