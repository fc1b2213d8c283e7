"""Run the benchmarks, and write their tables and plots."""

import argparse
import importlib
import re
from pathlib import Path

from torch_spla.atomic import atomic_write

from .problems import ROOT

SECTIONS = (
    "time_to_answer",
    "graph_models",
    "costs",
    "pyro_models",
    "small_models",
    "hierarchies",
    "composite",
    "networks",
    "optimizer_step",
    "scale",
    "ranks",
    "polygons",
    "devices",
)
PAGE = ROOT / "docs" / "benchmarks.md"


def _write(path, text):
    with atomic_write(path) as file:
        file.write(text.encode())


def _update_page(section, text):
    """The page marks each table's place with a pair of comments."""
    marked = re.compile(f"(<!-- {section} -->\n).*?(<!-- end -->)", re.DOTALL)
    _write(PAGE, marked.sub(lambda m: f"{m[1]}{text}\n{m[2]}", PAGE.read_text(encoding="utf-8")))


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--data", type=Path, help="third-party data: see docs/benchmarks.md")
    parser.add_argument("--graph", type=Path, help="an edge list for the scale benchmark")
    parser.add_argument("--release", type=Path, help="a clone of release 0.1, to run beside")
    parser.add_argument(
        "--nutpie", type=Path, default=ROOT / ".venv-nutpie", help="nutpie's environment"
    )
    parser.add_argument("--models", nargs="+", metavar="NAME", help="only these problems")
    parser.add_argument("--strongest", action="store_true", help="skip the slow graph peers")
    parser.add_argument("--patience", type=float, default=1, help="multiplies the peers' caps")
    parser.add_argument("--docs", action="store_true", help="update docs/ instead of writing out/")
    options = parser.parse_args()
    for path in (options.data, options.graph, options.release):
        if path and not path.exists():
            parser.error(f"{path} does not exist")
    options.out = ROOT / "docs" / "images" if options.docs else ROOT / "out"
    options.out.mkdir(exist_ok=True)
    for section in options.only:
        text = importlib.import_module(f"benchmarks.{section}").run(options)
        print(f"\n## {section}\n\n{text}", flush=True)
        if options.docs:
            _update_page(section, text)
        else:
            _write(options.out / f"{section}.md", text + "\n")


if __name__ == "__main__":
    main()
