"""Speed against other solvers: `python -m bench.speed` rewrites the tables and the chart.

Workload names after the command measure just those, and write nothing. With a JAX newer than 0.10
it measures the five headline workloads, for a table of their own.
"""

import argparse
import concurrent.futures
import multiprocessing

import jax
import matplotlib.pyplot as plt
import numpy as np

from . import bounds, report
from .timing import measure
from .workloads import HEADLINE, WORKLOADS

# A peer counts if it converges on this share of as many starts as we do.
LEAST_SHARE = 0.9
USUAL = ("lax.map", "vmap", "jit", "loop")


def fastest(record, ways):
    peers = [p for p in record["peers"] if p["way"] in ways]
    sound = [p for p in peers if p["converged"] >= LEAST_SHARE * record["ours"]["converged"]]
    return min(sound or peers, key=lambda p: p["seconds"], default=None)


def lead(record, ways, ours="ours"):
    peer = fastest(record, ways)
    return peer["seconds"] / record[ours]["seconds"] if peer and ours in record else np.nan


def leads(record):
    return lead(record, USUAL), lead(record, ("kernel",)), lead(record, ("vmap",), "lanes")


def times(ratio):
    return "" if np.isnan(ratio) else f"{ratio:.1f}×" if ratio >= 2 else f"{ratio:.2f}×"


def ms(seconds):
    return f"{1e3 * seconds:,.0f}" if seconds >= 0.01 else f"{1e3 * seconds:.1f}"


def lead_table(records):
    rows = [[name, *map(times, leads(record))] for name, record in records.items()]
    if set(HEADLINE) <= set(records):
        means = np.exp(np.mean(np.log([leads(records[name]) for name in HEADLINE]), axis=0))
        rows.insert(5, ["**geometric mean of these five**", *(f"**{times(m)}**" for m in means)])
    header = [
        "workload",
        "lead over the fastest peer",
        "over the fastest given our kernel and threads",
        '`"lanes"` under jit over the best `vmap`',
    ]
    return report.table(header, rows)


def time_table(records):
    def peer(p):
        return f"{ms(p['seconds'])} ({p['name']}, {p['way']}, {p['converged']:.0%})" if p else ""

    def row(name, record):
        ours = record["ours"]
        lbfgs = [p for p in record["peers"] if p["name"] == "optax.lbfgs" and p["way"] in USUAL]
        return [
            name,
            f"{ms(ours['seconds'])} ({ours['converged']:.0%})",
            peer(fastest(record, USUAL)),
            peer(fastest(record, ("kernel",))).replace(", kernel", ""),
            ms(ours["nfev"] * record["evaluation"]),
            f"{ours['compile']:.1f} / {min(lbfgs, key=lambda p: p['seconds'])['compile']:.1f}",
            f"{ours['peak_mb']:.0f}",
        ]

    header = ["workload", "ours, ms", "fastest peer", "given our kernel and threads", "floor"]
    header += ["compile, s: ours / optax.lbfgs", "peak MB"]
    return report.table(header, [row(*item) for item in records.items()])


def chart(leads_by_name):
    figure, ax = plt.subplots(figsize=(7.5, 5.2), layout="constrained")
    rows, ratios = np.arange(len(leads_by_name)), np.array(list(leads_by_name.values()))
    labels = ["against the fastest peer", "against the fastest given our kernel and threads"]
    for column, (label, colour) in enumerate(zip(labels, ["C0", "0.7"], strict=True)):
        lengths = ratios[:, column]
        bars = ax.barh(
            rows + 0.4 * column - 0.2, lengths - 1, 0.38, left=1, color=colour, label=label
        )
        ax.bar_label(bars, [times(length) for length in lengths], padding=3, fontsize=8)
    ax.axvline(1, color="k", linewidth=0.8)
    ax.set(xscale="log", xlim=(np.nanmin(ratios[:, :2]) / 1.9, np.nanmax(ratios[:, :2]) * 1.9))
    ax.set_xlabel("time of the fastest peer ÷ our time (right of the line, we are faster)")
    ax.set_yticks(rows, list(leads_by_name))
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=2)
    figure.savefig(report.DOCS / "speed.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="workload", help=", ".join(WORKLOADS))
    arguments = parser.parse_args()

    records, newer = {}, jax.__version_info__ >= (0, 11)
    for name in arguments.names or (HEADLINE if newer else WORKLOADS):
        # A process for each, so that peak memory is the workload's own.
        context = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
            records[name] = pool.submit(measure, name, LEAST_SHARE).result()
        print(time_table({name: records[name]}).splitlines()[-1], flush=True)

    machine = report.machine("optax", "optimistix", "jaxopt", "scipy")
    if arguments.names:
        print(lead_table(records))
    elif newer:
        report.publish("benchmarks.md", "speed-newer", f"{lead_table(records)}\n\n{machine}")
    else:
        text = f"{lead_table(records)}\n\n{time_table(records)}\n\n{machine}"
        report.publish("benchmarks.md", "speed", text)
        chart({name: leads(record) for name, record in records.items()})
        bounds.main()


if __name__ == "__main__":
    main()
