"""Reproduce the paper's subspace study and its four experiments with rtaec's own kernels."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from rtaec.bank.file import open_bank, write_bank
from rtaec.bank.named import find_bank
from rtaec.cli.options import number
from rtaec.support.paths import cache_folder
from rtaec.support.progress import progress
from rtaec.support.safe_writing import create_folder
from tools.paper.data import EXPERIMENTS, PUBLISHED, RATE, SWITCH_S, Talkers, true_paths
from tools.paper.experiments import BLOCK, ORACLE_GT, ORACLE_NN, Results, during, estimators, run_experiment
from tools.paper.subspaces import Curves, subspace_study
from tools.tool import markdown_table, run_tool

LOCKED_DB = 6.0  # a trial that ends this far below Oracle GT's ERLE has locked onto wrong neighbours


def plot_subspaces(curves: Curves, path: Path) -> None:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axis = figure.subplots()
    for index, (name, values) in enumerate(curves.items()):
        axis.plot(list(values), list(values.values()), color=f"C{index}", label=name)
        axis.plot(list(PUBLISHED[name]), list(PUBLISHED[name].values()), "o", color=f"C{index}", fillstyle="none")
    axis.plot([], [], "ko", fillstyle="none", label="the paper's values")
    axis.set(xlabel="subspace dimension", ylabel="system mismatch, dB")
    axis.grid(alpha=0.3)
    axis.legend()
    figure.savefig(path)


def plot_experiments(results: dict[str, Results], path: Path) -> None:
    figure = Figure(figsize=(11, 11), layout="constrained")
    axes = figure.subplots(len(results), 2, sharex=True)
    for row, (title, curves) in zip(axes, results.items(), strict=True):
        for measure, (axis, label) in enumerate(zip(row, ("ERLE, dB", "system mismatch, dB"), strict=True)):
            for name, trials in curves.items():
                mean = trials[:, measure].mean(0)
                style = {ORACLE_GT: "k--", ORACLE_NN: "k:"}.get(name, "-")
                axis.plot((np.arange(len(mean)) + 1) * BLOCK / RATE, mean, style, label=name)
            if title == "conference":
                axis.axvline(SWITCH_S, color="grey", linestyle="--")
            axis.set(title=title, ylabel=label)
            axis.grid(alpha=0.3)
        row[0].set_ylim(-1, 21)  # Oracle GT is exact in the first block, before the room has rung past its taps
    for axis in axes[-1]:
        axis.set_xlabel("seconds")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path)


def tables(curves: Curves, results: dict[str, Results]) -> str:
    rows = [
        [name, " / ".join(map(str, values)), " / ".join(f"{value:.2f}" for value in values.values()),
         f"{max(abs(value - PUBLISHED[name][d]) for d, value in values.items()):.2f}"]
        for name, values in curves.items()
    ]  # fmt: skip
    text = markdown_table(["model", "dimension", "mismatch, dB", "largest difference from the paper, dB"], rows)
    spans = ((0.5, 1.5), (4, 5), (5, 6), (9, 10))
    for title, estimates in results.items():
        rows = []
        for name, trials in estimates.items():
            behind = during(estimates[ORACLE_GT][:, 0] - trials[:, 0], 8, 10)
            figures = [during(trials[:, 0], *span).mean() for span in spans] + [trials[:, 1, -1].mean()]
            locked = f"{np.sum(behind > LOCKED_DB)} of {len(trials)}" if name not in (ORACLE_GT, ORACLE_NN) else ""
            rows.append([name, *(f"{figure:.1f}" for figure in figures), locked])
        header = [title, *(f"ERLE {start:g}-{stop:g} s" for start, stop in spans), "mismatch at 10 s", "stuck"]
        text += "\n" + markdown_table(header, rows)
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speech", type=Path, metavar="DIR", help="one file per talker (default: synthetic voices)")
    parser.add_argument(
        "--trials", type=number(int, 1, 10_000), default=50, metavar="N", help="and 10 N test responses"
    )
    parser.add_argument("--weight-power", type=float, metavar="X", help="another start for Psi_W")
    parser.add_argument("-o", "--output", type=Path, default=Path("build/paper"), metavar="DIR")
    args = parser.parse_args()
    talkers, rng = Talkers(args.speech), np.random.default_rng(0)
    configs = estimators() if args.weight_power is None else estimators(weight_power=args.weight_power)
    create_folder(args.output)
    whole = find_bank("paper-room")
    with progress("subspace study", 1) as advance:
        tests = np.stack([true_paths(rng) for _ in range(10 * args.trials)])
        curves = subspace_study(whole, tests, max(PUBLISHED["oracle"]), advance)
    results = {}
    for experiment in EXPERIMENTS:
        bank = whole
        if experiment.entries < len(whole.rirs):
            write_bank(
                path := cache_folder() / "paper-room-part.npz", whole.rirs[: experiment.entries], RATE, whole.origin
            )
            bank = open_bank(path)
        with progress(experiment.title, args.trials) as advance:
            results[experiment.title] = run_experiment(experiment, bank, talkers, args.trials, configs, advance)
    plot_subspaces(curves, args.output / "paper-subspaces.png")
    plot_experiments(results, args.output / "paper-experiments.png")
    (args.output / "results.md").write_text(text := tables(curves, results))
    print(f"{text}\nPlots and this table are in {args.output}")


if __name__ == "__main__":
    run_tool(main)
