"""Regenerate the papers' figures: python -m sweeps.figures [NAME ...]"""

import argparse
from importlib import import_module
from io import BytesIO
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from jaxpop.errors import suggest

PAPERS = ("iannelli_ripoll", "liu", "el_doma", "chen_wang", "calsina_ripoll")
FOLDER = Path(__file__).parents[2] / "docs" / "figures"


def save(figure: Figure, path: Path) -> None:
    """A palette of 256 colours makes the file a third of the size."""
    picture = BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def main() -> None:
    by_paper = {paper: import_module(f"{__package__}.{paper}").FIGURES for paper in PAPERS}
    makers = {name: maker for figures in by_paper.values() for name, maker in figures.items()}
    parser = argparse.ArgumentParser(prog="python -m sweeps.figures", description="Regenerate the papers' figures.")
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"a paper or a figure: {', '.join([*PAPERS, *makers])}"
    )
    parser.add_argument("--out", type=Path, default=FOLDER, help="the folder to write to (docs/figures)")
    arguments = parser.parse_args()
    for name in arguments.names:
        if name not in by_paper and name not in makers:
            parser.error(f"there is no figure '{name}'. {suggest(name, [*PAPERS, *makers])}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in dict.fromkeys(each for asked in arguments.names or PAPERS for each in by_paper.get(asked, [asked])):
        path = arguments.out / f"{name}.png"
        save(makers[name](), path)
        print(f"{path} ({path.stat().st_size / 1000:.0f} kB)", flush=True)


if __name__ == "__main__":
    main()
