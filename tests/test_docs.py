"""The manual's examples run, and the manual and the package agree."""

import ast
import inspect
import pathlib
import re

import pytest
from helpers import output_of, start_python

import jax_mpprp as mp
from jax_mpprp._solver.options import Options

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    ["_backend"],
    ["_llvm", "_method"],
    ["_data"],
    ["_objective", "_stored"],
    ["_engine"],
    ["_solver"],
    ["_adapters", "_batch"],
    ["_fit"],
    ["_plot_fits"],
    ["problems", "plot"],
    ["__main__"],
]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


def case(page):
    quick = page.name == "README.md"
    return pytest.param(page, id=page.name, marks=[] if quick else pytest.mark.slow)


@pytest.mark.parametrize("page", [*map(case, filter(examples, PAGES))])
def test_examples_run(page):
    # A page is one script, in a Python of its own because it may change JAX's settings.
    assert output_of(start_python("\n".join(examples(page)) + "\nprint('end')")).endswith("end\n")


IN_A_BATCH_TOO = """
import jax, numpy as np, jax_mpprp as mp
alone = mp.minimize

def both(fun, x0, args=(), **options):
    one = alone(fun, x0, args, **options)
    starts = jax.tree.map(lambda leaf: np.stack([leaf] * 5), x0)
    batch = mp.multistart(fun, starts, args, engine="lanes", **options)
    np.testing.assert_allclose(batch.fun, np.full(5, one.fun), rtol=1e-6, atol=1e-9)
    return one

mp.minimize = both
"""


@pytest.mark.slow
def test_each_recipe_runs_in_a_batch_too():
    output_of(start_python("\n".join([IN_A_BATCH_TOO, *examples(ROOT / "docs" / "recipes.md")])))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_all_that_is_public_is_documented_with_an_example():
    reference = (ROOT / "docs" / "reference.md").read_text()
    for module in (mp, mp.problems, mp.plot):
        for name in module.__all__:
            assert re.search(rf"`(\w+\.)*{name}\b", reference), name
            member = getattr(module, name)
            assert not callable(member) or ">>>" in inspect.getdoc(member), name
    assert all(f"`{name}`" in reference for name in Options.__annotations__)
    assert all(f"`{s.name}`" in (ROOT / "docs" / "minimizing.md").read_text() for s in mp.Status)


def test_imports_point_downward():
    level = {name: i for i, names in enumerate(LAYERS) for name in names}
    package = ROOT / "jax_mpprp"
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if parts[0] in level and isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = (node.module or node.names[0].name).split(".")[0]
                assert level[target] < level[parts[0]], (path, target)
