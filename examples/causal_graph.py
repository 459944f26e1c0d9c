"""Find a causal graph with causal-learn's PC algorithm, by Fisher's z and by `conditional_test`.

Needs `pip install causal-learn`.
"""

import warnings

import numpy as np
from causallearn.search.ConstraintBased.PC import pc
from causallearn.utils.cit import CIT_Base, register_ci_test

import xiarray as xa


class XiTest(CIT_Base):
    method = "xiarray"

    def __call__(self, x, y, given=()):
        data = self.data
        return float(xa.conditional_test(data[:, x], data[:, y], given=data[:, list(given)]).pvalue)


def edges(data, names, test):
    graph = pc(data, 0.01, test, node_names=names, show_progress=False).G
    return sorted(map(str, graph.get_graph_edges()))


def simulated(rng, n=2000):
    """a and b cause c, which causes d, which causes e. No link is linear."""
    a, b, *noise = rng.normal(size=(5, n))
    c = np.abs(a) + np.tanh(2 * b) + noise[0] / 2
    d = np.exp(c / 2) + noise[1] / 2
    e = np.cos(d) + noise[2] / 2
    return np.column_stack([a, b, c, d, e])


register_ci_test("xiarray", XiTest)

if __name__ == "__main__":
    # PC runs dozens of tests, and the check for a missed pattern errs on the side of warning.
    warnings.filterwarnings("ignore", "The regression has missed")
    data = simulated(np.random.default_rng(0))
    print("truth:   a --> c, b --> c, c --> d, d --> e")
    for test in ("fisherz", "xiarray"):
        print(f"{test}: {', '.join(edges(data, list('abcde'), test))}")
