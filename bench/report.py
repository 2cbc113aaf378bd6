"""Writing measured tables into the docs."""

import importlib.metadata
import math
import pathlib
import platform
import re

import jax

from jax_mpprp._engine.switches import available_cores

DOCS = pathlib.Path(__file__).parent.parent / "docs"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def rounded(number):
    """To two digits, which is all that a timing holds."""
    places = 1 - math.floor(math.log10(number))
    return f"{round(number, places):,.{max(places, 0)}f}"


def times(ratio):
    return "" if math.isnan(ratio) else f"{rounded(ratio)}×"


def ms(seconds):
    return rounded(1e3 * seconds)


def machine(*packages):
    cpuinfo = pathlib.Path("/proc/cpuinfo")
    info = cpuinfo.read_text() if cpuinfo.exists() else ""
    model = re.search(r"model name\s*: (.*)", info)
    cpu = f"{available_cores()} cores of {model[1] if model else platform.machine()}"
    # The lanes fill the vector registers, so their width matters.
    cpu += " (AVX-512)" if "avx512f" in info else " (AVX2)" if "avx2" in info else ""
    device = jax.devices()[0]
    versions = ", ".join(f"{p} {importlib.metadata.version(p)}" for p in ("jax", *packages))
    return (
        f"Measured on {cpu if device.platform == 'cpu' else device.device_kind}, with {versions}."
    )


def publish(page, name, text):
    """Prints `text`, and puts it between the comments `<!-- name -->` and `<!-- end -->`."""
    print(text)
    path = DOCS / page
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.S)
    updated, found = block.subn(lambda m: f"{m[1]}{text}\n{m[2]}", path.read_text())
    if not found:
        raise LookupError(f"{page} has no block <!-- {name} -->")
    path.write_text(updated)
