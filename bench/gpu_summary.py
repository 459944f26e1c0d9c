"""Turn the results of bench/gpu.py into tables."""

import json
from collections import Counter

import numpy as np
from common import duration, table

# How far a value may be from NumPy's, relative to its size if that is over 1.
TOLERANCES = {"float64": 1e-8, "float32": 1e-6, "jax32": 1e-4}
# A test's results magnify the errors of its sums, and in 32 bits a regression keeps other terms.
TESTS, MAGNIFIED = ("its p-value", "screen", "conditional_test", "serial_test"), 100


def summary(path, exit_codes):
    """The text, and whether anything failed or was cut short."""
    results = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    cases = [each for each in results if "case" in each]
    _add_distances(cases)
    sections = [f"- {each['title']}" for each in results if "title" in each]
    tests = Counter((each["library"], each["outcome"]) for each in results if "test" in each)
    sections += [
        f"- tests on {name}: {n} {outcome}" for (name, outcome), n in sorted(tests.items())
    ]
    sections = ["\n".join(sections)]
    for part in dict.fromkeys(each["part"] for each in cases):
        sections += [f"## {part}", _table([each for each in cases if each["part"] == part])]
    problems = [
        f"- {each['library']}, {each.get('case') or each['test']}: {each['error'].splitlines()[-1]}"
        for each in results
        if "error" in each
    ]
    for name, code in exit_codes.items():
        if code:
            problems.append(f"- {name} {'was stopped' if code < 0 else 'failed'}; see {name}.log")
    sections += ["## Problems", "\n".join(problems) or "None."]
    return "\n\n".join(sections) + "\n", bool(problems)


def _add_distances(cases):
    expected = {each["case"]: each.get("value") for each in cases if each["library"] == "numpy"}
    for each in cases:
        if each["library"] == "numpy" or not (each.get("value") and expected.get(each["case"])):
            continue
        theirs = np.array(expected[each["case"]])
        each["off"] = float(np.max(np.abs(each["value"] - theirs) / np.maximum(abs(theirs), 1)))
        tolerance = TOLERANCES.get(each["library"], TOLERANCES[each["dtype"]])
        if not each["off"] <= tolerance * (MAGNIFIED if each["call"] in TESTS else 1):
            each["error"] = f"{each['off']:.0e} off NumPy's value"


def _table(cases):
    """A cell has the time, the distance from NumPy's value, and the peak bytes a row."""
    libraries = sorted({each["library"] for each in cases} - {"numpy"})
    cells = {(each["case"], each["library"]): _cell(each) for each in cases}
    names = dict.fromkeys(each["case"] for each in cases)
    rows = [[name, *(cells.get((name, own), "") for own in libraries)] for name in names]
    return table(["", *libraries], rows)


def _cell(result):
    figures = [duration(result["seconds"])] if result.get("seconds") else []
    if "replications" in result:
        figures.append(f"{result['replications'] / result['seconds']:,.0f} a second")
    if "off" in result:
        figures.append(f"{result['off']:.0e}")
    if result.get("peak") and result["rows"] > 10**7:
        figures.append(f"{result['peak'] / result['rows']:.0f} B")
    return ", ".join(figures + ["FAILED"] * ("error" in result))
