"""Time torus beside its alternatives, check that their answers agree, and print the ratios.

    python scripts/benchmark.py [SECTION ...] [--plot FILE] [--earlier CHECKOUT]

It needs PETSc (scripts/setup.sh --petsc), an idle machine with two cores and 10 GB of memory, and
about ten minutes. The output is the Markdown of docs/performance.md.
"""

import argparse
from functools import partial
from pathlib import Path

from benchmarks import tables
from benchmarks.timing import checkout_environment, print_table


def plot_scaling(table: list[tables.Row], path: str) -> None:
    """Plot the time and the memory a point against q, from the table of `tables.scaling`."""
    from matplotlib.figure import Figure

    header, *rows = table
    q = [int(row[0].replace(",", "")) for row in rows]
    figure = Figure(figsize=(7, 2.6), layout="constrained")
    for axes, title in zip(figure.subplots(1, 2), ("µs a point", "bytes a point"), strict=True):
        column = header.index(title)
        axes.semilogx(q, [row[column] for row in rows], "o-")
        axes.set(xlabel="q", ylabel=title, ylim=(0, 1.2 * axes.get_ylim()[1]))
    figure.savefig(path, dpi=110)


def main() -> None:
    """Print the sections that the command line names, or all of them."""
    sections = {section.__name__: section for section in tables.SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--plot", metavar="FILE", help="where to save the plot of the scaling")
    parser.add_argument("--earlier", metavar="CHECKOUT", help="a version to compare with")
    arguments = parser.parse_args()
    if arguments.earlier and not Path(arguments.earlier, "torus").is_dir():
        parser.error(f"{arguments.earlier} is no checkout of torus")
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(sections)}")

    versions = [{}]
    if arguments.earlier:
        versions.append(checkout_environment(arguments.earlier))
    sections["branches"] = partial(tables.branches, versions)
    sections["startup"] = partial(tables.startup, versions)
    for name in arguments.sections or sections:
        print(f"\n## {name}\n")
        table = print_table(sections[name]())
        if name == "scaling" and arguments.plot:
            plot_scaling(table, arguments.plot)


if __name__ == "__main__":
    main()
