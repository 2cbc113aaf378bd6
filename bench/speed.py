"""Speed against other solvers: `python -m bench.speed` rewrites the tables and the chart.

Workload names after the command measure just those, and write nothing.
"""

import argparse
import concurrent.futures
import multiprocessing

import jax
import matplotlib.pyplot as plt
import numpy as np

from . import bounds, image, report
from .peers import LEAST_SQUARES
from .report import ms, times
from .timing import measure
from .workloads import HEADLINE, WORKLOADS

# A peer counts if it converges on this share of as many starts as we do.
LEAST_SHARE = 0.9
USUAL = ("lax.map", "vmap", "jit", "loop")


def best(record, ways, key="seconds"):
    peers = [p for p in record["peers"] if p["way"] in ways]
    sound = [p for p in peers if p["converged"] >= LEAST_SHARE * record["ours"]["converged"]]
    return min(sound or peers, key=lambda p: p[key], default=None)


def lead(record, ways, ours="ours", key="seconds"):
    peer = best(record, ways, key)
    return peer[key] / record[ours][key] if peer and ours in record else np.nan


def lanes_wait(record):
    peer = best(record, ("vmap",))
    return record["lanes"]["first"] / peer["first"] if peer else np.nan


RATIOS = {
    "warm lead": lambda r: lead(r, USUAL),
    "on one core": lambda r: lead(r, USUAL, "one core"),
    "÷ the soonest peer's": lambda r: 1 / lead(r, USUAL, key="first"),
}


def headline(records, ratio):
    return times(np.exp(np.mean(np.log([ratio(records[name]) for name in HEADLINE]))))


def lead_table(records):
    def share(run):
        return f" ({run['converged']:.0%})" if run["converged"] < 0.995 else ""

    def row(name, record):
        ours, peer = record["ours"], best(record, USUAL)
        warm, alone, first = (times(ratio(record)) for ratio in RATIOS.values())
        theirs = f"{peer['name']}{share(peer)}"
        return [
            name,
            ms(ours["seconds"]) + share(ours),
            theirs,
            warm,
            alone,
            f"{ours['first']:.1f}",
            first,
        ]

    rows = [row(*item) for item in records.items()]
    if set(HEADLINE) <= set(records):
        warm, alone, first = (f"**{headline(records, ratio)}**" for ratio in RATIOS.values())
        rows.insert(len(HEADLINE), ["**their geometric mean**", "", "", warm, alone, "", first])
    warm, alone, first = RATIOS
    return report.table(
        ["workload", "ms", "fastest peer", warm, alone, "first call, s", first], rows
    )


def variants(records):
    with_gtol = headline(records, lambda r: lead(r, USUAL, "gtol"))
    lanes = headline(records, lambda r: lead(r, ("vmap",), "lanes"))
    return (
        f'With the peers\' `gtol` the mean lead is {with_gtol}. `"lanes"` under `jit` leads the '
        f"best `vmap` by {lanes},\nand a first call takes {headline(records, lanes_wait)} as long."
    )


def fit_table(records):
    def row(name, record):
        rivals = record | {"peers": [p for p in record["peers"] if p["name"] in LEAST_SQUARES]}
        ours, peer = record["fit"], best(rivals, USUAL)
        leads = lead(rivals, USUAL, "fit"), 1 / lead(rivals, USUAL, "fit", "first")
        return [name, ms(ours["seconds"]), ms(peer["seconds"]), *map(times, leads)]

    header = ["least squares", "`fit`, ms", "Levenberg–Marquardt, ms", "warm lead"]
    rows = [row(name, record) for name, record in records.items() if "fit" in record]
    return report.table([*header, "first call ÷ its"], rows)


def chart(records):
    figure, ax = plt.subplots(figsize=(7.5, 5.2), layout="constrained")
    rows = np.arange(len(records))
    for offset, key, label, colour in [
        (-0.2, "seconds", "warm, against the fastest peer", "C0"),
        (0.2, "first", "first call, against the soonest peer", "0.7"),
    ]:
        leads = np.array([lead(record, USUAL, key=key) for record in records.values()])
        bars = ax.barh(rows + offset, leads - 1, 0.38, left=1, color=colour, label=label)
        ax.bar_label(bars, map(times, leads), padding=3, fontsize=8)
    ax.axvline(1, color="k", linewidth=0.8)
    ax.set(xscale="log", title=f"JAX {jax.__version__}, default options")
    ax.set_xlim(ax.get_xlim()[0] / 1.5, ax.get_xlim()[1] * 1.5)
    ax.set_xlabel("the peer's time ÷ ours (right of the line, we are faster)")
    ax.set_yticks(rows, list(records))
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=2)
    figure.savefig(report.DOCS / "speed.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="workload", help=", ".join(WORKLOADS))
    arguments = parser.parse_args()

    records = {}
    for name in arguments.names or WORKLOADS:
        # A process for each, so that our first call is the first of its process.
        context = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
            records[name] = pool.submit(measure, name, LEAST_SHARE).result()
        print(lead_table({name: records[name]}).splitlines()[-1], flush=True)

    machine = report.machine("optax", "optimistix", "jaxopt", "scipy")
    if arguments.names:
        print(lead_table(records), fit_table(records), sep="\n\n")
    else:
        text = "\n\n".join([lead_table(records), variants(records), fit_table(records), machine])
        report.publish("benchmarks.md", "speed", text)
        chart(records)
        image.main()
        bounds.main()


if __name__ == "__main__":
    main()
